"""The data of the model, and where they came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inference.arrays import aside, pytree, static
from .maths.graph import Graph
from .preparation.shapes import Shapes

__all__ = ["Areas"]

FAMILIES = ("poisson", "binomial", "gaussian", "negative-binomial")


@dataclass(frozen=True, eq=False)
class Origin:
    """The user's columns, whole, with NaN for what is missing.

    edges: pairs of indices into `ids`, each once, in order.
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
    """

    y: Any
    size: Any
    observed: Any
    covariates: Any
    covariate_means: Any
    covariate_sds: Any
    centre: Any
    scale: Any
    graph: Graph
    family: str = static()
    origin: Origin = aside()

    def __repr__(self) -> str:
        origin = self.origin
        known = (
            f" with {len(origin.edges)} edges, covariates {list(origin.names)}" if origin else ""
        )
        return f"Areas({len(self.y)}{known}, {self.family})"


def make_areas(origin: Origin, graph: Graph) -> Areas:
    seen, x = origin.observed, origin.covariates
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
        graph,
        origin.family,
        origin,
    )


def rough_predictor(family: str, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each area's linear predictor by its own data, and its variance apart from any noise."""
    if family == "gaussian":
        return y, np.zeros(len(y))
    if family == "binomial":
        return np.log((y + 0.5) / (size - y + 0.5)), 1 / (y + 0.5) + 1 / (size - y + 0.5)
    return np.log((y + 0.5) / size), 1 / (y + 0.5)
