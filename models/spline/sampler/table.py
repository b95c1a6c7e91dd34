"""The likelihood as a table, so that a step of the sampler costs the same for any number of points.

The filter's two terms depend only on the stiffness, log(penalty / total weight), and are analytic
in it. The table has panels of equal width. Each is either exact to about 1e-10, by Chebyshev
interpolation, or rough, a straight line between its ends. Draws in a rough panel are a fault.
If the length of the noise's memory is sampled, each entry is a Chebyshev series in its logarithm.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from ..marginal import NoisyCurve, gaussian_total
from ..maths import passes
from ..maths.blocked_filter import Nodes
from ..memory import Memory

# At the stiff end the curve is a line to rounding; at the other, the noise is below rounding.
EDGES = np.arange(-136.0, 25.0, 4.0)
_WIDTH, _PANELS, _DEGREE = 4.0, len(EDGES) - 1, 20
_STIFF = 4.0  # from here on the curve is so nearly straight that half the degree is as exact
_CHEAP = 2000  # points, up to which every likely panel is made exact at once
_LENGTHS = 20  # terms of the series in the length, which err by under 0.02 nats
_NEGLIGIBLE = 25.0  # nats below the best


class Table(NamedTuple):
    """`coefficients` give the log determinant and the log misfit, by (panel, degree, length, 2).

    lengths: the logarithms of the memory's least, best and greatest length, if it has a series.
    """

    coefficients: Any
    log_weight: Any
    contrasts: Any
    lengths: Any = None

    def _series(self, panel: Any, length: Any, xp: Any) -> Any:
        own = xp.asarray(self.coefficients)[panel]
        if self.lengths is None:
            return own[..., 0, :]
        low, best, high = self.lengths
        within = 2 * ((best if length is None else xp.log(length)) - low) / (high - low) - 1
        angle = xp.arccos(xp.clip(within, -1 + 1e-9, 1 - 1e-9))
        return (xp.cos(angle[..., None] * xp.arange(_LENGTHS))[..., None, :, None] * own).sum(-2)

    def terms(self, stiffness: Any, length: Any = None, xp: Any = np) -> tuple[Any, Any]:
        panel, within = _locate(stiffness, xp)
        basis = _polynomials(within, np) if xp is np else _traced_polynomials(within)
        both = (basis[..., None] * self._series(panel, length, xp)).sum(-2)
        return both[..., 0], xp.exp(both[..., 1])

    def slopes(self, stiffness: Any, length: Any = None) -> np.ndarray:
        """The derivatives of the log determinant and the log misfit, along the last axis."""
        panel, within = _locate(stiffness, np)
        own = chebyshev.chebder(self._series(panel, length, np), scl=2 / _WIDTH, axis=-2)
        basis = chebyshev.chebvander(np.clip(within, -1, 1), _DEGREE - 2)
        return (basis.reshape(*own.shape[:-1], 1) * own).sum(-2)

    def profile(self, stiffness: Any, length: Any = None) -> tuple[Any, Any]:
        """The log likelihood at the best noise, up to a constant; and that noise."""
        log_det, misfit = self.terms(stiffness, length)
        return -(log_det + self.contrasts * np.log(misfit)) / 2, np.sqrt(misfit / self.contrasts)

    def holds(self, length: Any) -> bool:
        return self.lengths is None or np.ptp([*np.log(length), *self.lengths]) <= np.ptp(
            self.lengths
        )

    def log_prob(self, fn: NoisyCurve) -> Any:
        seen = self.watch(fn)
        log_det, misfit = self.terms(seen["stiffness"], seen.get("length"), jnp)
        return gaussian_total(log_det, misfit, fn.noise, self.contrasts)

    def watch(self, fn: NoisyCurve) -> dict[str, Any]:
        seen = {"stiffness": jnp.log(fn.penalty) - self.log_weight, "noise": fn.noise}
        return seen | ({"length": jnp.asarray(fn.memory.length)} if fn.memory else {})


def _polynomials(within: Any, xp: Any) -> Any:
    """Chebyshev's. Beyond the table only the first goes on, so both terms are straight lines."""
    inside = xp.clip(within, -1, 1)
    basis = [xp.ones_like(inside), inside]
    for _ in range(2, _DEGREE):
        basis.append(2 * inside * basis[-1] - basis[-2])
    return xp.stack([basis[0], within, *basis[2:]], -1)


_traced_polynomials = jax.jit(partial(_polynomials, xp=jnp))  # traced once, and not in every fit


def _locate(stiffness: Any, xp: Any) -> tuple[Any, Any]:
    along = (xp.asarray(stiffness) - EDGES[0]) / _WIDTH
    panel = xp.clip(xp.floor(xp.nan_to_num(along)), 0, _PANELS - 1).astype(int)
    return panel, 2 * (along - panel) - 1


class Tabulator:
    """Builds the table, with the panels exact that the likelihood or the default prior favours."""

    def __init__(
        self,
        nodes: Nodes,
        total_weight: float,
        contrasts: int,
        memory: Memory | None = None,
        lengths: Any = None,
    ) -> None:
        """`lengths` is a range for the memory's, if that is sampled."""
        self._nodes, self._log_weights = nodes, np.log(nodes.weight).sum()
        self.exact, self._points, logs = np.zeros(_PANELS, bool), np.zeros(1), None
        if memory and lengths is not None:
            low, high = np.log(lengths) + np.array([-0.01, 0.01])
            self._points = chebyshev.chebpts1(_LENGTHS)
            logs = np.array([low, np.clip(np.log(memory.length), low + 0.1, high - 0.1), high])
            memory = memory._replace(length=np.exp(low + (high - low) * (self._points + 1) / 2))
        self._memory, shape = memory, (_PANELS, _DEGREE, len(self._points), 2)
        self.table = Table(np.zeros(shape), np.log(total_weight), float(contrasts), logs)

        # The table goes further on demand.
        first = max(int(np.searchsorted(EDGES, interpolating(nodes, total_weight))) - 1, 0)
        ends = self._filter(EDGES[first:])
        before = ends[0] - np.multiply.outer(np.arange(first, 0, -1), ends[1] - ends[0])
        ends = np.vstack([before, ends])
        self.table.coefficients[:, 0] = (ends[1:] + ends[:-1]) / 2
        self.table.coefficients[:, 1] = (ends[1:] - ends[:-1]) / 2
        if contrasts * len(self._points) <= _CHEAP:
            self.refine(EDGES[first:] + 1)
        else:
            heights = self.table.profile(EDGES[first:, None], memory and memory.length)[0]
            height = heights.max(1) + rough_prior(EDGES[first:])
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
                coefficients[own, :degree] = found.reshape(degree, len(own), -1, 2).swapaxes(0, 1)
                self.table, self.exact[own] = self.table._replace(coefficients=coefficients), True

    def _filter(self, stiffness: np.ndarray) -> np.ndarray:
        """Of shape (stiffness, length, 2)."""
        count, memory = len(self._points), self._memory
        penalties = np.exp(stiffness + self.table.log_weight).repeat(count)
        memory = memory and memory._replace(length=np.resize(memory.length, len(penalties)))
        log_det, misfit = passes.terms(self._nodes, penalties, memory)
        found = np.stack([log_det - self._log_weights, np.log(misfit)], -1).reshape(-1, count, 2)
        return np.linalg.inv(chebyshev.chebvander(self._points, count - 1)) @ found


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
