"""What a model's `steps` ask of the engine.

Steps are a generator. It yields a `Problem`, and gets its `Run`; or a list of further steps, for
objects, frames or folds, and gets a list of what those return.
"""

from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .arrays import Record, aside, pytree, static
from .kernels import Sweep
from .results import Draws
from .settings import Settings
from .tracing import Coordinates, Program

T = TypeVar("T")
Steps = Generator[Any, Any, T]

STRETCH = 100  # draws a call. Between calls the host tunes, shows progress and sees Ctrl-C.
MOST_DENSE = 200  # coordinates with a full mass matrix


class Scoped(NamedTuple):
    """Steps that compute in `dtype`, and share their traces with all others of the call.

    A batch that looks ahead reads their `data`, and checks the priors by `bind(data)`.
    """

    steps: Steps[Any]
    dtype: str
    data: Any = None
    bind: Callable[[Any], Any] | None = None


class Unsuited(Exception):
    """The problem's `moves` do not suit the model, as some trial sweeps have shown."""

    def __init__(self, moves: list[str]) -> None:
        self.moves = moves


class Plan(NamedTuple):
    """A model's defaults for a run.

    growth: the factor by which a run is extended.
    keep: a run of unset length is thinned as it grows, to at most twice so many draws a chain; and
        if it is `trimmed`, to so many in the end.
    judged: the most entries of one site that are diagnosed, evenly spaced.
    conditional: whether the Hamiltonian step sees much less than the marginal posterior.
    guided: whether the start's mass matrix is too good for the first windows to improve.
    strict: whether a move that is mostly corrected is `Unsuited`.
    stretch: the most draws between two returns to the host.
    large: whether a run is long enough to repay a thorough compilation.
    rugged: whether even many chains under `vmap` should keep NUTS.
    quarters: the mean length of an HMC trajectory, in quarters of a Gaussian's period.
    tiny: whether a CPU takes longer to start a step's operations than to do them.
    """

    warmup: int = 500
    draws: int = 1000
    growth: float = 1.4
    keep: int | None = None
    trimmed: bool = False
    judged: int | None = None
    conditional: bool = False
    guided: bool = False
    strict: bool = True
    stretch: int = STRETCH
    large: bool = False
    rugged: bool = False
    quarters: float = 1.0
    tiny: bool = False

    def shared(self, settings: Settings) -> Self:
        """With the draws shared out, if the chains are many."""
        keep = self.keep and settings.each(self.keep)
        return self._replace(draws=settings.each(self.draws), keep=keep)


class Start(NamedTuple):
    """Chains start at `centre + root @ u`, with u uniform within `reach`. A vector is diagonal.

    `root` is the first mass matrix's too. If the centre is `vague`, the origin is tried as well.
    """

    centre: Any
    root: Any
    reach: Any = 2.0
    vague: Any = np.False_

    @classmethod
    def of(cls, coordinates: Coordinates, unknown: float | None = None) -> Self:
        """`unknown` is the spread of the entries without a hint."""
        spread = coordinates.spread
        spread = spread if unknown is None else np.where(coordinates.hinted, spread, unknown)
        return cls(coordinates.centre, np.diag(spread) if spread.size <= MOST_DENSE else spread)


@pytree
class Problem:
    """A posterior, ready to be sampled. Get one from a model's `problem`.

    quantities: from a recorded `position` to the sites, and to what stand-ins watch.

    The rest stays on the host, and all after `label` are optional.

    judged: from the sites to the quantities that must converge.
    fault: given the stand-ins' watched draws by site, why they did not hold, if so.
    objection: a whole message, if a model's own check faults draws that have otherwise converged.
    whitening: a matrix root of the covariance near the given positions, early in warm-up.
    refresh: blocks with other arrays, for chains near a position. While its second argument says
        that it is early, the moves need not be exact.
    adapt: sees the draws and their stride after a failed check. True makes them count as warm-up.
    slow: what an edit has lost, and what would keep it. It is said before sampling.
    members: the problems of a stack.
    """

    kernel: Sweep
    start: Start
    quantities: Program | None
    plan: Plan = static()
    coordinates: Coordinates = aside()
    settings: Settings = aside()
    label: str | None = aside()
    judged: Callable[[Record], Mapping[str, Any]] | None = aside()
    fault: Callable[[dict[str, Any]], str | None] | None = aside()
    objection: Callable[["Problem", Draws], str | None] | None = aside()
    whitening: Callable[[np.ndarray], np.ndarray] | None = aside()
    refresh: Callable[[np.ndarray, bool], Program] | None = aside()
    adapt: Callable[[Record, int], bool] | None = aside()
    slow: str | None = aside()
    members: tuple["Problem", ...] | None = aside()

    def reported(self, stored: Record) -> tuple[Record, dict[str, Any]]:
        """The sites in the model's order, and what is watched, from stored (chain, draw, ...)."""
        sites, watched = stored, {}
        if self.quantities:
            sites, watched = self.quantities.map(stored["position"], 2)
        return {
            n: sites[n] for n in (*self.coordinates.target.sites, *sites) if n in sites
        }, watched
