"""The likelihood as a table, so that a step of the sampler costs the same for any number of points.

The filter's two terms depend only on the stiffness, log(penalty / total weight), and are analytic
in it. The table has panels of equal width. Each is either exact to about 1e-10, by Chebyshev
interpolation, or rough, a straight line between its ends. Draws in a rough panel are a fault.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from . import passes
from .blocks import Nodes
from .marginal import NoisyCurve, gaussian_total

# At the stiff end the curve is a line to rounding; at the other, the noise is below rounding.
EDGES = np.arange(-136.0, 25.0, 4.0)
_WIDTH, _PANELS, _DEGREE = 4.0, len(EDGES) - 1, 20
_STIFF = 4.0  # from here on the curve is so nearly straight that half the degree is as exact
_CHEAP = 2000  # points, up to which every likely panel is made exact at once
_NEGLIGIBLE = 25.0  # nats below the best


class Table(NamedTuple):
    """`coefficients` of shape (panel, degree, 2) give the log determinant and the log misfit."""

    coefficients: Any
    log_weight: Any
    contrasts: Any

    def terms(self, stiffness: Any, xp: Any = np) -> tuple[Any, Any]:
        panel, within = _locate(stiffness, xp)
        own, inside = xp.asarray(self.coefficients)[panel], xp.clip(within, -1, 1)
        basis = [xp.ones_like(inside), inside]
        for _ in range(2, _DEGREE):
            basis.append(2 * inside * basis[-1] - basis[-2])
        basis[1] = within  # beyond the table, both terms go on in a straight line
        both = (xp.stack(basis, -1)[..., None] * own).sum(-2)
        return both[..., 0], xp.exp(both[..., 1])

    def slopes(self, stiffness: Any) -> np.ndarray:
        """The derivatives of the log determinant and the log misfit, along the last axis."""
        panel, within = _locate(stiffness, np)
        own = chebyshev.chebder(self.coefficients, scl=2 / _WIDTH, axis=1)[panel]
        basis = chebyshev.chebvander(np.clip(within, -1, 1), _DEGREE - 2)
        return (basis.reshape(*own.shape[:-1], 1) * own).sum(-2)

    def profile(self, stiffness: Any) -> tuple[Any, Any]:
        """The log likelihood at the best noise, up to a constant; and that noise."""
        log_det, misfit = self.terms(stiffness)
        return -(log_det + self.contrasts * np.log(misfit)) / 2, np.sqrt(misfit / self.contrasts)

    def log_prob(self, fn: NoisyCurve) -> Any:
        log_det, misfit = jax.jit(_terms)(self, self.watch(fn)["stiffness"])
        return gaussian_total(log_det, misfit, fn.noise, self.contrasts)

    def watch(self, fn: NoisyCurve) -> dict[str, Any]:
        return {"stiffness": jnp.log(fn.penalty) - self.log_weight, "noise": fn.noise}


def _terms(table: Table, stiffness: Any) -> tuple[Any, Any]:
    """Traced once: the recurrence and its derivative would be an eighth of a small fit."""
    return table.terms(stiffness, jnp)


def _locate(stiffness: Any, xp: Any) -> tuple[Any, Any]:
    along = (xp.asarray(stiffness) - EDGES[0]) / _WIDTH
    panel = xp.clip(xp.floor(xp.nan_to_num(along)), 0, _PANELS - 1).astype(int)
    return panel, 2 * (along - panel) - 1


class Tabulator:
    """Builds the table, with the panels exact that the likelihood or the default prior favours."""

    def __init__(self, nodes: Nodes, total_weight: float, contrasts: int) -> None:
        self._nodes, self._log_weights = nodes, np.log(nodes.weight).sum()
        self.exact = np.zeros(_PANELS, bool)
        self.table = Table(np.zeros((_PANELS, _DEGREE, 2)), np.log(total_weight), float(contrasts))

        # The table goes further on demand.
        first = max(int(np.searchsorted(EDGES, interpolating(nodes, total_weight))) - 1, 0)
        ends = self._filter(EDGES[first:])
        ends = np.vstack([ends[0] - np.arange(first, 0, -1)[:, None] * (ends[1] - ends[0]), ends])
        self.table.coefficients[:, 0] = (ends[1:] + ends[:-1]) / 2
        self.table.coefficients[:, 1] = (ends[1:] - ends[:-1]) / 2
        if contrasts <= _CHEAP:
            self.refine(EDGES[first:] + 1)
        else:
            height = self.table.profile(EDGES[first:])[0] + rough_prior(EDGES[first:])
            likely = EDGES[first:][height > height.max() - _NEGLIGIBLE]
            self.refine([*(likely - 1), *(likely + 1)])

    def rough(self, stiffness: Any) -> np.ndarray:
        """Those values that lie in a rough panel."""
        return np.asarray(stiffness)[~self.exact[_locate(stiffness, np)[0]]]

    def refine(self, stiffness: Iterable[float]) -> None:
        """Make the panels exact that hold these values."""
        panels = np.unique(_locate(self.rough(np.fromiter(stiffness, float)), np)[0])
        stiff = EDGES[panels] >= _STIFF
        for own, degree in (panels[~stiff], _DEGREE), (panels[stiff], _DEGREE // 2):
            if len(own):
                points = chebyshev.chebpts1(degree)
                found = self._filter((EDGES[own] + _WIDTH * (points[:, None] + 1) / 2).ravel())
                found = chebyshev.chebfit(points, found.reshape(degree, -1), degree - 1)
                coefficients = self.table.coefficients.copy()  # JAX may hold the old array
                coefficients[own, :degree] = found.reshape(degree, -1, 2).swapaxes(0, 1)
                self.table, self.exact[own] = self.table._replace(coefficients=coefficients), True

    def _filter(self, stiffness: np.ndarray) -> np.ndarray:
        log_det, misfit = passes.terms(self._nodes, np.exp(stiffness + self.table.log_weight))
        return np.column_stack([log_det - self._log_weights, np.log(misfit)])


def interpolating(nodes: Nodes, total_weight: float) -> float:
    """A stiffness at which the curve passes through nearly all points, however uneven they are."""
    apart = nodes.gap > 0
    each = np.log(nodes.weight[apart] / total_weight) + 3 * np.log(nodes.gap[apart])
    return float(np.quantile(each, 0.05, method="lower")) - 10


def roughness_at(stiffness: Any) -> Any:
    """As the shipped model relates them."""
    return np.exp(-stiffness / 4) / 64**0.25


def rough_prior(stiffness: Any) -> Any:
    """About the default prior's log density. It only guides the search."""
    roughness = roughness_at(stiffness)
    return np.log(roughness / (9 + roughness**2))
