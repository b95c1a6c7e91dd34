"""One problem's chains, as the host sees them: probe them, warm them up, and ask for draws."""

import time
from collections import Counter
from typing import Any

import jax
import numpy as np

from ..arrays import Record
from ..errors import InputError
from ..problems import Problem, Steps
from ..results import Moments, Progress
from . import warmup
from .chains import Stretch
from .checkpoints import Journal
from .devices import Seat
from .moments import pooled

_TRIALS = 8  # sweeps of a probe
_MOSTLY = 0.6  # the share of them in which an unsuited move's gap opens


class Sampler:
    """`sweeps`, `divergences` and `corrected` count from the last `reset`, as do the moments."""

    def __init__(self, problem: Problem, seat: Seat, progress: Progress, started: float) -> None:
        self._problem, self._seat, self._progress = problem, seat, progress
        self._spent, self._resumed, self._done = 0.0, started, 0
        settings, root = problem.settings, problem.start.root
        self.journal = Journal(settings, seat.kernel, root)
        self._tuning = warmup.first_tuning(self.journal.start, settings.target_accept)
        walkers = [chain.walker for chain in seat.chains]
        self._positions = np.array([x.state.position for x in walkers])
        self.has_moves = bool(jax.tree.leaves(walkers[0].state.held))
        if not self.has_moves:
            self._check_finite([x.height for x in walkers])
        self.reset()

    @property
    def seconds(self) -> float:
        """Its own time on the host, and its share of the devices'."""
        return self._spent + time.monotonic() - self._resumed

    @property
    def corrected(self) -> dict[str, float]:
        """By move, the share of sweeps in which the model differed from what the move assumed."""
        total = self.sweeps * len(self._positions)
        return {name: count / total for name, count in self._moved.items() if count}

    def reset(self) -> None:
        self.sweeps, self.divergences, self._seen, self._moved = 0, 0, 0, Counter[str]()

    def probe(self) -> Steps[list[str]]:
        """The moves that do not suit the model. One that fails only now and then is corrected."""
        self._check_finite((yield from self._window(_TRIALS))["statistics"]["lp"])
        return [name for name, share in self.corrected.items() if share > _MOSTLY]

    def warm_up(self, iterations: int, target_accept: float) -> Steps[None]:
        problem, passed = self._problem, 0
        for window in (windows := warmup.windows(iterations, problem.plan)):
            self.refresh(early=(passed := passed + window.length) <= iterations / 3)
            self._tune(adapting=True, target_accept=target_accept, damping=window.damping)
            found = yield from self._window(window.length)
            self._tuning = tuning = warmup.tuned(self._tuning, window, found, problem.plan)
            if window is windows[-1]:
                longest = (2**problem.kernel.max_tree_depth - 1) * tuning.step_size
                if window.length > 1 and tuning.length > longest:
                    self._tune(persistence=warmup.persistence(found["path"]["offset"].cumsum(1)))
            elif problem.whitening and not window.whitens:
                self._tune(whitening=problem.whitening(self._positions))
        self._tune(adapting=False)
        self.reset()

    def refresh(self, early: bool = False) -> None:
        if self._problem.refresh:
            self._seat.use(self._problem.refresh(self._positions.mean(0), early))

    def draw(self, count: int, stride: int) -> Steps[dict[str, Any]]:
        """No more than a stretch. In a replay, the chains catch up at its end."""
        numbers = np.array([count, stride, self._done, self._seen], np.int32)
        stretch, request = (
            Stretch._make((*numbers, self._tuning)),
            (count, self._tuning.adapting, stride),
        )
        if replayed := self.journal.replaying:
            found, last = self.journal.recall(request)
            if last is not None:
                self._seat.chains = jax.tree.structure(self._seat.chains).unflatten(last)
        else:
            self._seat.ask(stretch)
            self._spent = self.seconds
            yield self._seat
            self._resumed = time.monotonic()
            found, share = self._seat.collect()
            self._spent += share
            self.journal.add(request, found, self._stored)
        if not self._tuning.adapting:
            self._problem.settings.check_resolution(found["statistics"]["lp"][:, -1])
        self._done, self._seen = self._done + count * stride, self._seen + count
        self._positions, self.sweeps = found["position"], self.sweeps + count * stride
        self.divergences += int(found["divergences"].sum())
        self._moved.update({name: int(x.sum()) for name, x in found["moved"].items()})
        self._progress.advance(count * stride, replayed)
        return found

    def finish(self) -> dict[str, Moments]:
        """Completes the checkpoint, and gives the running moments."""
        self.journal.write(self._stored)
        summed = self._problem.kernel.summed
        chains = self._seat.fetch() if summed else []
        return {name: pooled([x.moments[name] for x in chains], self._seen) for name in summed}

    def _window(self, length: int) -> Steps[dict[str, Any]]:
        self.reset()
        most, parts = self._problem.plan.stretch, []
        for done in range(0, length, most):
            parts.append((yield from self.draw(min(most, length - done), 1)) | {"sites": {}})
        return parts[-1] | {key: join([x[key] for x in parts]) for key in ("path", "statistics")}

    def _tune(self, **changes: Any) -> None:
        own = {n: np.asarray(x, getattr(self._tuning, n).dtype) for n, x in changes.items()}
        self._tuning = self._tuning._replace(**own)

    def _stored(self) -> list[Any]:
        return jax.tree.leaves(self._seat.fetch())

    def _check_finite(self, heights: Any) -> None:
        if not np.isfinite(heights).all():
            raise InputError(self._problem.coordinates.why_not_finite())


def join(records: list[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    return {name: np.concatenate([record[name] for record in records], 1) for name in records[0]}
