"""Sample a target until it has converged or the budget is spent."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from .chains import Chains, Record, join
from .checkpoints import Journal
from .convoy import clock
from .density import Density
from .devices import device_count, resolve
from .diagnostics import Diagnosis, diagnose
from .errors import InputError
from .kernels import STRETCH
from .plan import Plan
from .progress import Progress
from .settings import Settings
from .target import Target

CAUTIOUS_ACCEPT = 0.95
_MOST_STORED = 2e9  # bytes of draws, which are copied a few times on their way to a file
_GLANCED = 32  # entries of a site


@dataclass(frozen=True)
class Run:
    """Draws of shape (chain, draw, ...), their diagnosis, and how they were obtained."""

    sites: Record
    statistics: Record
    watched: dict[str, Any]
    diagnosis: Diagnosis
    method: dict[str, Any]


class Budget:
    """What a run may still spend, and the acceptance rate that it is tuned to.

    While a checkpoint is replayed the clock decides nothing, or the replay would go astray.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.accept = settings, settings.target_accept
        self._deadline = math.inf if settings.draws else clock() + settings.max_seconds

    @property
    def left(self) -> float:
        return self._deadline - clock()

    def is_spent(self, journal: Journal) -> bool:
        return not journal.replaying and self.left < 0

    def retunes(self, journal: Journal) -> bool:
        """Whether a divergence is worth starting again with smaller steps."""
        if self.accept >= CAUTIOUS_ACCEPT or self._settings.warmup == 0:
            return False
        if journal.replaying:
            return journal.tunes_next
        return self.left > self._settings.max_seconds / 2

    def limit(self, draws: int, journal: Journal) -> str | None:
        """The option that ends the run after so many draws, if one does."""
        if self._settings.draws:
            return "draws"
        if draws >= self._settings.max_draws:
            return "max_draws"
        return "max_seconds" if self.is_spent(journal) else None

    def explain(self, diagnosis: Diagnosis, limit: str | None) -> Diagnosis:
        return replace(diagnosis, limit=limit, target_accept=self.accept)


def converge(target: Target, plan: Plan, settings: Settings) -> Run:
    """With `settings.draws` unset, extend the run until the diagnosis passes.

    After a divergence the chains are retuned once to smaller steps, and restart. A fault of a
    stand-in ends the run early, so that the caller can build a better one.
    """
    budget, kernel = Budget(settings), settings.kernel or plan.kernel
    warmup = plan.warmup if settings.warmup is None else settings.warmup
    first = settings.draws or min(plan.draws, settings.max_draws)
    entries = sum(math.prod(target.sites[n].shape) for n in target.names("latent", "deterministic"))
    check_room(settings, 8 * (entries + 8))
    with Progress(plan.label, warmup + first, settings.progress) as progress:
        density = Density(target, plan)
        chains = Chains(density, settings, kernel, plan.max_tree_depth, progress.advance)
        chains.warm_up(warmup, budget.accept)
        records: list[Record] = []
        wanted = first
        while True:
            retune = False
            for done in range(_length(records), wanted, STRETCH):
                records.append(chains.draw(min(STRETCH, wanted - done)))
                progress.glance(lambda x=records: glance({"position": join(x)["position"]}))
                retune = records[-1]["diverging"].any() and budget.retunes(chains.journal)
                early = plan.stand_ins and not done and wanted > STRETCH and not settings.draws
                if early and plan.fault(report(density, records[0]["position"])[1]):
                    retune = False
                    break
                if retune or budget.is_spent(chains.journal):
                    break
            if retune:
                records, wanted, budget.accept = [], first, CAUTIOUS_ACCEPT
                progress.expect(warmup + first)
                progress.judged(None)
                chains.warm_up(warmup, budget.accept)
                continue
            record, total = join(records), _length(records)
            count = total if settings.draws else min(total, plan.keep or total)
            kept = np.arange(1, count + 1) * total // count - 1
            statistics = {name: rows[:, kept] for name, rows in record.items()}
            sites, watched = report(density, statistics.pop("position"))
            diagnosis = diagnose(sites, target.names("latent"), record["diverging"], plan.judged)
            diagnosis = replace(diagnosis, fault=plan.fault(watched))
            limit = budget.limit(total, chains.journal)
            if diagnosis.mixed or diagnosis.fault or limit:  # more draws do not cure divergences
                break
            narrow = total < 2 * first <= (plan.keep or math.inf)  # as most failures are
            wanted = min(total + -(-first // 2) if narrow else 2 * total, settings.max_draws)
            progress.expect(wanted - total)
            progress.judged(diagnosis, total, budget.left)
    chains.journal.write([])
    method = {
        "kernel": kernel,
        "chain_method": resolve(settings.chain_method),
        "devices": device_count(settings),
        "warmup": warmup,
        "draws": total,
        "thinning": total // count,
        "target_accept": budget.accept,
    }
    return Run(sites, statistics, watched, budget.explain(diagnosis, limit), method)


def check_room(settings: Settings, each: int) -> None:
    """Refuse more draws of `each` bytes than will fit in memory."""
    if (size := each * settings.chains * (settings.draws or 0)) > _MOST_STORED:
        raise InputError(
            f"{settings.chains} chains of {settings.draws:,} draws would take {size / 1e9:,.1f} "
            f"GB, and the limit is {_MOST_STORED / 1e9:g}. Ask for fewer draws, or leave their "
            "number unset."
        )


def glance(sites: Record) -> Diagnosis:
    """Quickly, on part of the draws. It only informs the user, and decides nothing."""
    thinned = {name: x[:, :: -(-x.shape[1] // 2000)] for name, x in sites.items()}
    return diagnose(thinned, thinned, np.zeros(1), _GLANCED)


def _length(records: list[Record]) -> int:
    return sum(record["lp"].shape[1] for record in records)


def report(density: Density, positions: np.ndarray) -> tuple[Record, dict[str, Any]]:
    """The sites, and what the stand-ins watch, at positions of any leading shape."""
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(density.report.shapes))
    flat = density.report.map(positions.reshape(-1, positions.shape[-1]), batch_size(size))
    sites, watched = jax.tree.map(lambda x: x.reshape(*positions.shape[:-1], *x.shape[1:]), flat)
    return {name: sites[name] for name in density.target.names("latent", "deterministic")}, watched


def batch_size(entries: int) -> int:
    """How many draws to evaluate at once, when each takes about `entries` numbers."""
    return int(np.clip(1_000_000 // max(entries, 1), 1, 250))
