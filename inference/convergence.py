"""Sample a target until it has converged or the budget is spent."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .chains import Chains, Record, join
from .convoy import clock
from .density import Density
from .devices import device_count, resolve
from .diagnostics import Diagnosis, diagnose
from .kernels import STRETCH
from .plan import Plan
from .settings import Settings
from .target import Target

CAUTIOUS_ACCEPT = 0.95


@dataclass(frozen=True)
class Run:
    """Draws of shape (chain, draw, ...), their diagnosis, and how they were obtained."""

    sites: Record
    statistics: Record
    watched: dict[str, Any]
    diagnosis: Diagnosis
    method: dict[str, Any]


def converge(target: Target, plan: Plan, settings: Settings) -> Run:
    """With `settings.draws` unset, extend the run until the diagnosis passes.

    After early or frequent divergences, the chains are retuned once to smaller steps, and restart.
    A fault of a stand-in ends the run early, so that the caller can build a better one.
    """
    deadline = clock() + settings.max_seconds
    kernel, accept = settings.kernel or plan.kernel, settings.target_accept
    warmup = plan.warmup if settings.warmup is None else settings.warmup
    first = settings.draws or min(plan.draws, settings.max_draws)
    bar = tqdm(total=warmup + first, desc=plan.label, disable=not settings.progress, leave=False)
    with bar:
        density = Density(target, plan)
        chains = Chains(density, settings, kernel, plan.max_tree_depth, bar.update)
        chains.warm_up(warmup, accept)
        records: list[Record] = []
        wanted = first
        while True:
            for done in range(_length(records), wanted, STRETCH):
                records.append(chains.draw(min(STRETCH, wanted - done)))
                late = not (settings.draws or chains.journal.replaying) and clock() > deadline
                early = plan.stand_ins and not done and wanted > STRETCH and not settings.draws
                if late or (early and plan.fault(report(density, records[0]["position"])[1])):
                    break
            record, total = join(records), _length(records)
            stride = 1 if settings.draws else max(total // (plan.keep or total), 1)
            statistics = {name: rows[:, stride - 1 :: stride] for name, rows in record.items()}
            sites, watched = report(density, statistics.pop("position"))
            diagnosis = diagnose(sites, target.names("latent"), record["diverging"], plan.judged)
            diagnosis = replace(diagnosis, fault=plan.fault(watched))
            late = clock() > deadline and not chains.journal.replaying
            if settings.draws or diagnosis.fault or late:
                break
            worth_retuning = diagnosis.diverged or (diagnosis.divergences and total <= 2 * first)
            if worth_retuning and accept < CAUTIOUS_ACCEPT:
                accept, records, wanted = CAUTIOUS_ACCEPT, [], first
                bar.total += warmup + first
                chains.warm_up(warmup, accept)
                continue
            wanted = min(2 * total, settings.max_draws) // first * first
            if total < wanted and total < 2 * first <= (plan.keep or math.inf):
                wanted = total + -(-first // 2)  # most failures are narrow
            if diagnosis.mixed or wanted == total:  # more draws do not cure divergences
                break
            bar.total += wanted - total
    chains.journal.write([])
    method = {
        "kernel": kernel,
        "chain_method": resolve(settings.chain_method),
        "devices": device_count(settings),
        "warmup": warmup,
        "draws": total,
        "thinning": stride,
        "target_accept": accept,
    }
    return Run(sites, statistics, watched, diagnosis, method)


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
