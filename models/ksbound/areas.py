"""The data of the model, and where they came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inference.arrays import aside, pytree, static
from .maths.graph import Graph, make_graph
from .maths.potts import Ties, make_ties
from .preparation.periods import node_names
from .preparation.shapes import Shapes

__all__ = ["Areas"]

FAMILIES = ("poisson", "binomial", "gaussian", "negative-binomial")
_GRAIN, _GAUSSIAN_GRAIN = 0.05, 0.4  # the second is a share of the noise between neighbours


@dataclass(frozen=True, eq=False)
class Origin:
    """The user's columns, whole, with NaN for what is missing.

    edges: pairs of indices into `ids`, each once, in order.
    periods: if there are any, all else runs through the areas of each in turn, as in `Panel`.
    modes: of the smooth part, by area of the map.
    size: expected counts or trials; ones for the Gaussian family.
    covariates: a column for each of `names`, with categories as indicators.
    """

    ids: np.ndarray
    edges: np.ndarray
    family: str
    response: str
    y: np.ndarray
    size: np.ndarray
    names: tuple[str, ...]
    covariates: np.ndarray
    shapes: Shapes | None = None
    notes: tuple[str, ...] = ()
    periods: tuple[str, ...] = ()
    modes: np.ndarray | None = None

    @property
    def grid(self) -> tuple[int, int]:
        """The numbers of periods, at least one, and of the map's areas."""
        return (count := max(len(self.periods), 1)), len(self.ids) // count

    @property
    def borders(self) -> np.ndarray:
        """The map's own edges."""
        periods, areas = self.grid
        return self.edges[: (len(self.edges) - (periods - 1) * areas) // periods]

    @property
    def nodes(self) -> np.ndarray:
        """The ids, each with its period if there are any."""
        if not self.periods:
            return self.ids
        return node_names(self.ids, np.repeat(self.periods, self.grid[1]))

    @property
    def observed(self) -> np.ndarray:
        """A count of nothing out of nothing tells nothing."""
        return ~np.isnan(self.y) & (self.size > 0)

    @property
    def overall(self) -> float:
        """The whole map's mean, probability or ratio of observed to expected counts."""
        return float(self.y[self.observed].sum() / self.size[self.observed].sum())


@pytree
class Areas:
    """What `model` reads, with an entry for each area in the input's order.

    y, size: as in `Origin`, but for harmless fillers where `observed` is false.
    covariates: of shape (area, covariate), in the user's units.
    centre, scale: of the linear predictor, for default priors. The scale is 1 on a log or logit
        scale, and the standard deviation of y for the Gaussian family.
    grain: how far an area is expected to depart from its cluster, before the data are fitted.
    modes: of shape (the map's area, mode); there are none without a smooth part.
    graph, ties: for the paper's clusters, whose `reach` is 1, and for those of "any" size.
    """

    y: Any
    size: Any
    observed: Any
    covariates: Any
    covariate_means: Any
    covariate_sds: Any
    centre: Any
    scale: Any
    grain: Any
    modes: Any
    graph: Graph
    ties: Ties
    family: str = static()
    reach: int | str = static()
    periods: int = static()
    origin: Origin = aside()

    def __repr__(self) -> str:
        origin = self.origin
        known = (
            f" with {len(origin.edges)} edges, covariates {list(origin.names)}" if origin else ""
        )
        return f"Areas({len(self.y)}{known}, {self.family})"


def make_areas(origin: Origin, reach: int | str, sticks: int | None) -> Areas:
    seen, x, (periods, areas) = origin.observed, origin.covariates, origin.grid
    y, size = np.where(seen, origin.y, 0.0), np.where(origin.size > 0, origin.size, 1.0)
    if origin.family == "gaussian":
        centre, scale = y[seen].mean(), y[seen].std()
    else:
        total = np.array([y[seen].sum()]), np.array([size[seen].sum()])
        centre, scale = rough_predictor(origin.family, *total)[0][0], np.float64(1)
    if origin.family == "binomial":
        size = size.astype(np.int64)
    return Areas(
        y,
        size,
        seen,
        x,
        x[seen].mean(0),
        x[seen].std(0),
        centre,
        scale,
        _grain(origin) if origin.family == "gaussian" else np.float64(_GRAIN),
        np.zeros((areas, 0)) if origin.modes is None else origin.modes,
        make_graph(origin.edges, len(y), sticks),
        make_ties(origin.borders, areas, periods),
        origin.family,
        reach,
        periods,
        origin,
    )


def _grain(origin: Origin) -> np.float64:
    edges = origin.edges[: origin.grid[0] * len(origin.borders)]
    a, b = edges[origin.observed[edges].all(1)].T
    x, steps = origin.covariates[a] - origin.covariates[b], origin.y[a] - origin.y[b]
    rest = np.abs(steps - x @ np.linalg.lstsq(x, steps)[0]) / np.sqrt(2)
    whole = origin.y[origin.observed].std()
    noise = np.median(rest) / 0.6745 if len(rest) > 2 * x.shape[1] else whole
    return _GAUSSIAN_GRAIN * np.maximum(noise, 1e-3 * whole)


def rough_predictor(family: str, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each area's linear predictor by its own data, and its variance apart from any noise."""
    if family == "gaussian":
        return y, np.zeros(len(y))
    if family == "binomial":
        return np.log((y + 0.5) / (size - y + 0.5)), 1 / (y + 0.5) + 1 / (size - y + 0.5)
    return np.log((y + 0.5) / size), 1 / (y + 0.5)
