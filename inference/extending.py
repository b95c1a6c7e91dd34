"""Extend a run of Gibbs sweeps until it has converged, and thin it as it grows."""

import math
from collections.abc import Callable

import jax

from .chains import Record, join
from .convergence import CAUTIOUS_ACCEPT, Budget, Run, check_room, glance
from .devices import device_count, resolve
from .diagnostics import Diagnosis
from .gibbs import Sweeper
from .kernels import STRETCH
from .plan import Plan
from .progress import Progress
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
    budget, journal = Budget(settings), chains.journal
    warmup = plan.warmup if settings.warmup is None else settings.warmup
    first = settings.draws or min(plan.draws, settings.max_draws)
    check_room(settings, chains.bytes_a_draw)
    with Progress(plan.label, warmup + first, settings.progress) as progress:
        chains.report_to(progress.advance)
        chains.warm_up(warmup, budget.accept)
        keep = None if settings.draws else plan.keep
        draws, wanted = _Draws(keep), first
        while True:
            retune = late = False
            while draws.sweeps < wanted and not (retune or late):
                before = chains.divergences
                draws.extend(chains, wanted - draws.sweeps)
                progress.glance(lambda x=draws: glance(x.scalars()))
                retune = chains.divergences > before and budget.retunes(journal)
                late = budget.is_spent(journal)
            if retune:
                draws, wanted, budget.accept = _Draws(keep), first, CAUTIOUS_ACCEPT
                progress.expect(warmup + first)
                progress.judged(None)
                chains.warm_up(warmup, budget.accept)
                continue
            limit = budget.limit(draws.sweeps, journal)
            found = judge(draws.joined()[1], bool(limit))
            found = found.with_divergences(chains.divergences, chains.sweeps * settings.chains)
            if limit or found.mixed:
                break
            progress.judged(found, draws.sweeps, budget.left)
            if adapt and chains.adapted(adapt(draws.joined()[1], draws.stride)):
                draws, wanted, warmup = _Draws(keep), first, warmup + draws.sweeps
            else:
                wanted = min(math.ceil(plan.growth * draws.sweeps), settings.max_draws)
            progress.expect(wanted - draws.sweeps)
    chains.journal.write(chains.stored())
    method = {
        "kernel": chains.kernel,
        "chain_method": resolve(settings.chain_method),
        "devices": device_count(settings),
        "warmup": warmup,
        "draws": draws.sweeps,
        "thinning": draws.stride,
        "target_accept": budget.accept,
    }
    statistics, sites = draws.joined()
    return Run(sites, statistics, {}, budget.explain(found, limit), method)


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

    def scalars(self) -> Record:
        """The log density, and the sites that are one number and vary."""
        parts = [
            {n: x for n, x in b.items() if x.ndim == 2} | {"lp": a["lp"]} for a, b in self._parts
        ]
        return {name: x for name, x in join(parts).items() if name == "lp" or x.std() > 0}
