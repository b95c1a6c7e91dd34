"""A set of chains on one density: warm them up, then ask for more draws as often as needed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import adaptation
from .checkpoints import Journal, like
from .density import Density
from .devices import run_chains
from .errors import InputError
from .kernels import STRETCH, Chain, Tuning, fresh_averaging, stretch
from .settings import Settings
from .starts import scatter, settle

Record = dict[str, np.ndarray]

# Rounding of the log density, in nats, above which acceptance decisions are visibly wrong.
_MOST_ROUNDING = 0.03
_LARGE = 150_000  # numbers that a density reads, from which it is worth a thorough compilation


class Chains:
    """`tick(n, replayed)` is called whenever every chain has made n more iterations."""

    def __init__(
        self,
        density: Density,
        settings: Settings,
        kernel: str,
        max_tree_depth: int,
        tick: Callable[[int, bool], Any],
    ) -> None:
        self._density, self._settings, self._tick = density, settings, tick
        self._identity = density.gradient.identity, kernel, max_tree_depth
        self._advance = stretch(density.gradient, kernel, max_tree_depth)
        self._rng = np.random.default_rng(settings.seed)
        centre, spread = settle(density)
        states = scatter(density, centre, spread, settings.chains, self._rng)
        self.journal = Journal(
            settings, self._identity, density.gradient.operands, [*states, spread]
        )
        self._position, self._log_density, gradient, spread = self.journal.start
        self._dense = spread.size <= adaptation.MOST_DENSE
        self._whitening = np.diag(spread) if self._dense else spread
        self._gradient = gradient * spread
        self._step_size, self._length = 0.1, 1.0

    def warm_up(self, iterations: int, target_accept: float) -> None:
        lengths = adaptation.windows(iterations)
        for index, length in enumerate(lengths):
            # Once the scale is roughly known, wild trial steps only bias the result downwards.
            record, averaging = self._run(length, target_accept, 0.05 if index < 2 else 0.25)
            self._step_size = float(np.exp(np.median(averaging.log_step_size_avg)))
            if index < len(lengths) - 1:
                # Early windows start in the tails, where correlations mislead.
                self._retune(record, correlations=self._dense and index >= 2)
        check_resolution(self._log_density, self._settings)

    def draw(self, count: int) -> Record:
        """`position` and the sampler's statistics, each with leading shape (chain, draw)."""
        record, _ = self._run(count, None)
        return {name: rows for name, rows in record.items() if name not in ("offset", "gradient")}

    def _retune(self, record: Record, correlations: bool) -> None:
        skip = record["offset"].shape[1] // 5
        offsets = record["offset"][:, skip:]
        change = adaptation.refine(offsets, record["gradient"][:, skip:], correlations)
        if correlations:
            self._whitening, self._gradient = self._whitening @ change, self._gradient @ change
        else:
            self._whitening, self._gradient = self._whitening * change, self._gradient * change
        self._length = adaptation.duration(offsets, change)

    def _run(
        self, count: int, target_accept: float | None, damping: float = 1.0
    ) -> tuple[Record, Any]:
        """Adapt the step size towards `target_accept`, if one is given."""
        chains, real = self._settings.chains, np.dtype(self._settings.dtype).type
        averaging = fresh_averaging(self._step_size, chains, real)
        records, travelled = [], 0.0
        for done in range(0, count, STRETCH):
            size = min(STRETCH, count - done)
            keys = self._rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
            state = (a.astype(real) for a in (self._position, self._log_density, self._gradient))
            tuning = Tuning(
                count=np.int32(size),
                adapting=np.bool_(target_accept is not None),
                step_size=real(self._step_size),
                target_accept=real(target_accept or 0.0),
                damping=real(damping),
                whitening=self._whitening.astype(real),
                length=real(self._length),
            )
            replayed = self.journal.replaying
            averaging, record = self._stretch(Chain._make((keys, *state, averaging)), tuning)
            offset = record["offset"]
            moved = offset @ tuning.whitening.T if self._dense else offset * tuning.whitening
            record["position"] = self._position[:, None] + moved
            record["offset"] = offset + travelled
            travelled = record["offset"][:, -1:]
            self._position, self._log_density, self._gradient = (
                record[name][:, -1] for name in ("position", "lp", "gradient")
            )
            records.append(record)
            self._tick(size, replayed)
        return join(records), averaging

    def _stretch(self, chains: Chain, tuning: Tuning) -> tuple[Any, Record]:
        request, operands = (tuning.count, tuning.adapting), self._density.gradient.operands
        if self.journal.replaying:
            entry = self.journal.recall(request)[0]
        else:
            large = sum(x.size for x in operands) > _LARGE
            program = self._identity, self._advance, self._settings
            averaging, record = run_chains(*program, chains, tuning, operands, thorough=large)
            record = {name: rows[:, : tuning.count] for name, rows in record.items()}
            entry = {"averaging": jax.tree.leaves(averaging), "record": record}
            self.journal.add(request, entry, list)
        return like(chains.averaging, entry["averaging"]), dict(entry["record"])


def check_resolution(log_density: np.ndarray, settings: Settings) -> None:
    size = float(np.abs(log_density).min())
    if settings.dtype == "float32" and size * np.finfo("f").eps > _MOST_ROUNDING:
        raise InputError(
            f"float32 cannot resolve a log density of size {size:.2g}: there are too many "
            "data points, or counts too large. Use dtype='float64'."
        )


def join(records: list[Record]) -> Record:
    return {name: np.concatenate([record[name] for record in records], 1) for name in records[0]}
