"""Chains that compose a model package's Gibbs moves with BlackJAX's."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from . import adaptation
from .chains import Record, check_resolution, join
from .checkpoints import Journal, like
from .compiling import executable
from .convoy import in_convoy
from .density import Coordinates
from .devices import run_chains
from .errors import InputError
from .kernels import STRETCH, Tuning, fresh_averaging
from .moments import Running
from .moves import Blocks
from .plan import Plan
from .settings import Settings
from .sweeps import CONTINUOUS, Walker, sweeps

_TRIALS, _MOSTLY = 8, 0.6  # sweeps of a probe; the share of them in which a failing gap moves


class Guide(NamedTuple):
    """A start, and `whitening(positions)`: a matrix root of the covariance near those."""

    centre: np.ndarray
    whitening: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Composition:
    """What a model package supplies.

    identity: must determine all that `build` computes.
    build: makes the blocks from the operands, under `jit`.
    operands: gives them for chains near a position. It is called again during warm-up, so they may
        hold an approximation that guides the moves. While its second argument says that it is
        early, the moves need not be exact.
    moves: the names of the blocks' moves.
    stored, summed: the names of their reports to keep draw by draw, and as running moments.
    stretch: the most draws between two returns to the host.
    large: whether a run is long enough to repay a thorough compilation.
    """

    coordinates: Coordinates
    identity: Hashable
    build: Callable[[Any], Blocks]
    operands: Callable[[np.ndarray, bool], Any]
    moves: tuple[str, ...]
    stored: tuple[str, ...]
    summed: tuple[str, ...] = ()
    guide: Guide | None = None
    stretch: int = STRETCH
    large: bool = False


class Sweeper:
    """A set of chains."""

    def __init__(self, composition: Composition, plan: Plan, settings: Settings) -> None:
        self._tick: Callable[[int, bool], Any] = lambda count, replayed: None
        self.bytes_a_draw = 0  # known once the chains have been probed
        self.kernel = settings.kernel or plan.kernel
        self._composition, self._settings = composition, settings
        # Philox compiles and runs faster on a CPU, but JAX cannot spread it over devices.
        spread_out = settings.chain_method == "parallel" or in_convoy()
        plain = jax.default_backend() == "cpu" and not spread_out
        generator = "philox4x32" if plain else "threefry2x32"
        fixed = composition.stored, composition.summed, self.kernel, plan.max_tree_depth, generator
        self._identity = composition.identity, *fixed
        self._advance = sweeps(composition.build, *fixed)
        self._rng, self._real = np.random.default_rng(settings.seed), np.dtype(settings.dtype).type

        start = composition.coordinates
        spread = np.where(start.hinted, start.spread, 0.2)
        offsets = self._rng.uniform(-2, 2, (settings.chains, spread.size))
        self._dense, self._step_size = spread.size <= adaptation.MOST_DENSE, 0.1
        self._length, self._persistence = np.pi / 2, np.zeros(spread.size)
        self._most_steps = 2**plan.max_tree_depth - 1
        if guide := composition.guide:
            self._whitening = guide.whitening(guide.centre[None])
            positions = guide.centre + offsets @ self._whitening.T / 2
        else:
            self._whitening = np.diag(spread) if self._dense else spread
            positions = start.centre + spread * offsets
        self._operands = composition.operands(start.centre, False)

        def begin(key: Any, position: Any, operands: Any) -> Any:
            return composition.build(operands).start(
                jax.random.wrap_key_data(key, impl=generator), position
            )

        inputs = self._keys(), positions.astype(self._real), self._operands
        run = executable((self._identity, "start"), jax.vmap(begin, (0, 0, None)), *inputs)
        self._state = jax.device_get(run(*inputs))
        self.journal = Journal(settings, self._identity, self._operands, [self._whitening])
        (self._whitening,) = self.journal.start
        self.reset()

    def report_to(self, tick: Callable[[int, bool], Any]) -> None:
        """`tick(n, replayed)` is called whenever each chain has made n more sweeps."""
        self._tick = tick

    def reset(self) -> None:
        """Forget the counts of sweeps, divergences and moved gaps, and the running moments."""
        self.sweeps, self.divergences, self.running = 0, 0, Running()
        self._moved = dict.fromkeys((*self._composition.moves, CONTINUOUS), 0)

    def corrected(self) -> dict[str, float]:
        """By move, the share of sweeps in which the model differed from what the move assumed."""
        total = self.sweeps * self._settings.chains
        return {name: count / total for name, count in self._moved.items() if count}

    def probe(self) -> list[str]:
        """The moves that do not suit the model. One that fails only now and then is corrected."""
        if not np.isfinite(self._run(_TRIALS, 1, 0.8, 0.05)[0]["lp"]).all():
            raise InputError(self._composition.coordinates.why_not_finite())
        return [name for name, share in self.corrected().items() if share > _MOSTLY]

    def warm_up(self, iterations: int, target_accept: float) -> None:
        lengths, guide = adaptation.windows(iterations), self._composition.guide
        for index, length in enumerate(lengths):
            early = sum(lengths[: index + 1]) <= iterations / 3
            self._operands = self._composition.operands(self._state.position.mean(0), early)
            record, _, averaging = self._run(length, 1, target_accept, 0.05 if index < 2 else 0.25)
            self._step_size = float(np.exp(np.median(averaging.log_step_size_avg)))
            if index == len(lengths) - 1:
                check_resolution(record["lp"][:, -1], self._settings)
                if length > 1 and self._length > self._most_steps * self._step_size:
                    self._persistence = adaptation.persistence(record["offset"].cumsum(1))
                break
            if guide and index < 2:
                self._whitening = guide.whitening(self._state.position)
                continue
            steps, slopes = (record[name][:, length // 5 :] for name in ("offset", "gradient"))
            # NUTS sees each sweep's conditional, whose scale shows in the steps that it takes.
            # Where that is nearly the marginal, as a guide says, the path itself shows more.
            offsets, full = (
                steps.cumsum(1) if guide else steps / np.sqrt(2),
                self._dense and index >= 2,
            )
            change = adaptation.refine(offsets, slopes, full)
            self._whitening = self._whitening @ change if full else self._whitening * change
            if guide:
                self._length = adaptation.duration(offsets, change)
        self.reset()

    def adapted(self, afresh: bool) -> bool:
        """Take up new operands, and with `afresh` forget the counts. Returns `afresh`."""
        self._operands = self._composition.operands(self._state.position.mean(0), False)
        if afresh:
            self.reset()
        return afresh

    def draw(self, count: int, stride: int) -> tuple[Record, Record]:
        """The sampler's statistics and the blocks' reports, after each `stride` sweeps."""
        record, reports, _ = self._run(count, stride, None, 1.0)
        return {n: x for n, x in record.items() if n not in ("offset", "gradient")}, reports

    def _keys(self) -> np.ndarray:
        return self._rng.integers(2**32, size=(self._settings.chains, 2), dtype=np.uint32)

    def _run(
        self, count: int, stride: int, target_accept: float | None, damping: float
    ) -> tuple[Record, Record, Any]:
        chains, real = self._settings.chains, self._real
        averaging, zero = fresh_averaging(self._step_size, chains, real), np.zeros(chains, np.int32)
        records, reports = [], []
        for done in range(0, count, self._composition.stretch):
            size = min(self._composition.stretch, count - done)
            numbers = self._step_size, target_accept or 0.0, damping, self._whitening
            numbers += self._length, self._persistence
            adapting = np.bool_(target_accept is not None)
            tuning = Tuning(np.int32(size), adapting, *(np.asarray(x, real) for x in numbers))
            tally, replayed = dict.fromkeys(self._moved, zero), self.journal.replaying
            entry = self._stretch(
                Walker(self._keys(), self._state, averaging, tally, zero), tuning, stride
            )
            averaging = like(averaging, entry["averaging"])
            self._moved = {n: x + int(entry["tally"][n].sum()) for n, x in self._moved.items()}
            self.sweeps += size * stride
            self.divergences += int(entry["divergences"].sum())
            records.append(entry["record"])
            reports.append({name: entry["report"][name] for name in self._composition.stored})
            self.bytes_a_draw = 64 + sum(x[0, 0].nbytes for x in reports[-1].values())
            self._tick(size * stride, replayed)
        return join(records), join(reports), averaging

    def _stretch(self, walker: Walker, tuning: Tuning, stride: int) -> dict[str, Any]:
        """Moves the state and the running moments. In a replay, both catch up at its end."""
        size, request = int(tuning.count), (tuning.count, tuning.adapting, stride)
        if self.journal.replaying:
            entry, last = self.journal.recall(request)
            self._state = self._state._replace(position=entry["position"])
            if last is not None:
                self._state, self.running = like(self._state, last[0]), Running(*last[1])
            return entry
        program = self._identity, self._advance, self._settings
        walker, record, report, moments = run_chains(
            *program,
            walker,
            tuning,
            np.int32(stride),
            self._operands,
            thorough=self._composition.large,
        )
        self._state = walker.state
        if not tuning.adapting:
            self.running.add(moments, size)
        entry = {
            "position": walker.state.position,
            "averaging": jax.tree.leaves(walker.averaging),
            "tally": walker.tally,
            "divergences": walker.divergences,
            "record": {name: rows[:, :size] for name, rows in record.items()},
            "report": {name: rows[:, :size].copy() for name, rows in report.items()},
        }
        self.journal.add(request, entry, self.stored)
        return entry

    def stored(self) -> list[Any]:
        """What the journal needs of the present."""
        return [jax.tree.leaves(self._state), self.running.stored()]
