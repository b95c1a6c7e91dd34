"""Sample a target until it has converged or the budget is spent."""

import math
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .chains import Chains, Record, join
from .density import Density
from .devices import device_count, resolve
from .diagnostics import Diagnosis, diagnose
from .plan import Plan
from .settings import Settings
from .target import Target

_CAUTIOUS_ACCEPT = 0.95


@dataclass(frozen=True)
class Run:
    """Draws of shape (chain, draw, ...), their diagnosis, and how they were obtained."""

    sites: Record
    statistics: Record
    watched: dict[str, Any]
    diagnosis: Diagnosis
    method: dict[str, Any]


def converge(target: Target, plan: Plan, settings: Settings) -> Run:
    """With `settings.draws` unset, double the run until the diagnosis passes.

    If too many transitions diverge, the chains are retuned once to smaller steps and start anew.
    It also stops as soon as `plan.trusted` rejects the draws; the caller must check that.
    """
    deadline = time.monotonic() + settings.max_seconds
    kernel, accept = settings.kernel or plan.kernel, settings.target_accept
    warmup = plan.warmup if settings.warmup is None else settings.warmup
    first = settings.draws or min(plan.draws, settings.max_draws)
    bar = tqdm(total=warmup + first, desc=plan.label, disable=not settings.progress, leave=False)
    with bar:
        density = Density(target, plan)
        chains = Chains(density, settings, kernel, plan.max_tree_depth, bar.update)
        chains.warm_up(warmup, accept)
        records: list[Record] = []
        count = first
        while True:
            started = time.monotonic()
            records.append(chains.draw(count))
            record = join(records)
            total = record["lp"].shape[1]
            stride = max(total // (plan.keep or total), 1)
            statistics = {name: rows[:, stride - 1 :: stride] for name, rows in record.items()}
            sites, watched = _report(density, statistics.pop("position"))
            diagnosis = diagnose(sites, target.names("latent"), record["diverging"], plan.judged)
            if settings.draws or diagnosis.converged or not plan.trusted(watched):
                break
            seconds_a_draw = (time.monotonic() - started) / count
            if diagnosis.diverged and accept < _CAUTIOUS_ACCEPT and time.monotonic() < deadline:
                accept, records, count = _CAUTIOUS_ACCEPT, [], first
                bar.total += warmup + first
                chains.warm_up(warmup, accept)
                continue
            count = min(total, settings.max_draws - total) // first * first
            late = time.monotonic() + count * seconds_a_draw > deadline
            if diagnosis.mixed or late or not count:  # more draws do not cure divergences
                break
            bar.total += count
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


def _report(density: Density, positions: np.ndarray) -> tuple[Record, dict[str, Any]]:
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(density.report.shapes))
    flat = density.report.map(positions.reshape(-1, positions.shape[-1]), batch_size(size))
    sites, watched = jax.tree.map(lambda x: x.reshape(*positions.shape[:2], *x.shape[1:]), flat)
    return {name: sites[name] for name in density.target.names("latent", "deterministic")}, watched


def batch_size(entries: int) -> int:
    """How many draws to evaluate at once, when each takes about `entries` numbers."""
    return int(np.clip(1_000_000 // max(entries, 1), 1, 250))
