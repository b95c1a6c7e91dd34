"""Extend a run of Gibbs sweeps until it has converged, and thin it as it grows."""

import math
from collections.abc import Callable

import jax
from tqdm import tqdm

from .chains import Record, join
from .convergence import CAUTIOUS_ACCEPT, Run
from .convoy import clock
from .devices import device_count, resolve
from .diagnostics import Diagnosis
from .gibbs import Sweeper
from .kernels import STRETCH
from .plan import Plan
from .settings import Settings


def sweep_until_converged(
    chains: Sweeper,
    plan: Plan,
    settings: Settings,
    judge: Callable[[Record, bool], Diagnosis],
    adapt: Callable[[Record, int], bool] | None = None,
) -> Run:
    """With `settings.draws` unset, the run grows, thinned to at most twice `plan.keep` draws.

    `judge(draws, final)` may stop at the first failure that it finds, unless it is the final one.
    After a failure, `adapt(draws, stride)` may change the operands to come, and says whether the
    draws so far should count as warm-up.
    """
    deadline = clock() + settings.max_seconds
    warmup = plan.warmup if settings.warmup is None else settings.warmup
    first, accept = settings.draws or min(plan.draws, settings.max_draws), settings.target_accept
    bar = tqdm(total=warmup + first, desc=plan.label, disable=not settings.progress, leave=False)
    with bar:
        chains.tick = bar.update
        chains.warm_up(warmup, accept)
        draws, wanted = _Draws(None if settings.draws else plan.keep), first
        while True:
            late = False
            while draws.sweeps < wanted and not late:
                draws.extend(chains, wanted - draws.sweeps)
                late = not (settings.draws or chains.journal.replaying) and clock() > deadline
            final = bool(settings.draws) or late or wanted >= settings.max_draws
            found = judge(draws.joined()[1], final)
            found = found.with_divergences(chains.divergences, chains.sweeps * settings.chains)
            if found.diverged and accept < CAUTIOUS_ACCEPT and not final:
                draws, wanted, accept = _Draws(plan.keep), first, CAUTIOUS_ACCEPT
                bar.total = bar.n + warmup + first
                chains.warm_up(warmup, accept)
            elif final or found.mixed:
                break
            elif adapt and chains.adapted(adapt(draws.joined()[1], draws.stride)):
                draws, wanted, warmup = _Draws(plan.keep), first, warmup + draws.sweeps
                bar.total = bar.n + first
            else:
                wanted = min(math.ceil(plan.growth * draws.sweeps), settings.max_draws)
                bar.total = bar.n + wanted - draws.sweeps
    chains.journal.write(chains.stored())
    method = {
        "kernel": chains.kernel,
        "chain_method": resolve(settings.chain_method),
        "devices": device_count(settings),
        "warmup": warmup,
        "draws": draws.sweeps,
        "thinning": draws.stride,
        "target_accept": accept,
    }
    statistics, sites = draws.joined()
    return Run(sites, statistics, {}, found, method)


class _Draws:
    """Evenly spaced records of a run. When there are twice `keep`, every other one is dropped."""

    def __init__(self, keep: int | None) -> None:
        self._most, self._count, self.stride = 2 * (keep or math.inf), 0, 1
        self._parts: list[tuple[Record, Record]] = []

    @property
    def sweeps(self) -> int:
        return self._count * self.stride

    def extend(self, chains: Sweeper, most_sweeps: int) -> None:
        """By about one stretch of sweeps."""
        if self._count >= self._most:
            statistics, sites = self.joined()
            pairs = statistics["diverging"].reshape(len(statistics["diverging"]), -1, 2).any(2)
            statistics, sites = jax.tree.map(lambda x: x[:, 1::2].copy(), (statistics, sites))
            self._parts = [(statistics | {"diverging": pairs}, sites)]
            self._count, self.stride = self._count // 2, 2 * self.stride
        count = int(min(-(-min(most_sweeps, STRETCH) // self.stride), self._most - self._count))
        self._parts.append(chains.draw(count, self.stride))
        self._count += count

    def joined(self) -> tuple[Record, Record]:
        if len(self._parts) > 1:
            statistics, sites = (join(list(each)) for each in zip(*self._parts, strict=True))
            self._parts = [(statistics, sites)]
        return self._parts[0]
