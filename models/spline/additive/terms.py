"""A function of several columns, as a sum of terms with independent coefficients.

A term is a few local splines at each row, and `shapes` that are made of those splines. The shapes
are scaled so that a smooth's bending is the sum of its coefficients' squares.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from ....inference.arrays import pytree, static
from ..maths.splines import Basis

SMOOTHS = ("curve", "cycle", "surface")
MARGIN = 0.25  # of each column's range, by which a surface reaches beyond the data
WAVES = 16  # cosines, in the logarithm of a curve's freedom to bend

# Their sizes fall as a random walk's do, with a memory of about a tenth of the points.
_AMPLITUDES = 3 * 2**0.5 / np.hypot(np.arange(1, WAVES + 1), 3)
_MOST_DENSE = 200_000  # entries, up to which a matrix of the shapes' values is the faster


@pytree
class Term:
    """`kind` is "level", "line", "category", or one of `SMOOTHS`, in those `columns` of the places.

    lines: how many of the first shapes do not bend, and so have a wide prior.
    by, groups: the column of the groups that each have such a smooth, and their number.
    varies: whether its smoothness changes along its column.
    aspect: of a surface, the range of its second column over that of its first.
    """

    kind: str = static()
    columns: tuple[int, ...] = static()
    shapes: Any
    bases: tuple[Basis, ...] = ()
    lines: int = static(default=0)
    by: int | None = static(default=None)
    groups: int = static(default=1)
    varies: bool = static(default=False)
    aspect: Any = 1.0

    @property
    def width(self) -> int:
        """The coefficients of one group."""
        return self.shapes.shape[1]

    def pace(self, places: np.ndarray) -> np.ndarray:
        """How freely a smooth bends at each row."""
        knots, pace = self.bases[0]
        return np.interp(places[:, self.columns[0]], (knots[1:] + knots[:-1]) / 2, pace)

    def local(self, places: Any, xp: Any = np) -> tuple[Any, Any]:
        """The splines that reach each row, and their values there, of shape (few, row)."""
        index, values = xp.zeros((1, len(places)), "int32"), xp.ones((1, len(places)))
        own = [places[:, k] for k in self.columns]
        if self.kind == "category":
            index = index + own[0].astype("int32")
        elif self.kind == "line":
            index, values = xp.concatenate([index, index + 1]), xp.stack([1 - own[0], own[0]])
        elif self.kind == "surface":
            own = [(x + MARGIN) / (1 + 2 * MARGIN) for x in own]
        for basis, place in zip(self.bases, own, strict=False):
            near, heights = (x.T for x in basis.local(place, xp))
            index = (basis.size * index[:, None] + near.astype("int32")).reshape(-1, len(places))
            values = (values[:, None] * heights).reshape(-1, len(places))
        if self.by is not None:
            index = index + len(self.shapes) * places[:, self.by].astype("int32")
        return index, values

    def splines(self, places: np.ndarray) -> Any:
        index, values = self.local(places)
        parts = values.T.ravel(), index.T.ravel(), len(index) * np.arange(len(places) + 1)
        return sparse.csr_array(parts, (len(places), self.groups * len(self.shapes)))

    def of_splines(self, coefficients: Any) -> Any:
        """From the shapes' coefficients to the splines', along the last axis."""
        leading = coefficients.shape[:-1]
        each = coefficients.reshape(-1, self.width) @ self.shapes.T
        return each.reshape(*leading, self.groups * len(self.shapes))


@pytree
class Sum:
    """`places` has a row for each point, with numbers on the unit interval and categories' codes.

    known: what `at` would first work out from those.
    pointwise: whether the function's values at the points stand in for its coefficients. That is
        how a model's likelihood is read, or replayed.
    """

    terms: tuple[Term, ...]
    places: Any
    known: Any = None
    pointwise: bool = static(default=False)

    @cached_property
    def spans(self) -> list[slice]:
        """Of each term's coefficients."""
        ends = np.cumsum([0, *(x.groups * x.width for x in self.terms)]).tolist()
        return [*map(slice, ends, ends[1:])]

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def smooths(self) -> list[tuple[int, int]]:
        """The term and the group of each one."""
        own = enumerate(self.terms)
        return [(k, group) for k, x in own if x.kind in SMOOTHS for group in range(x.groups)]

    @property
    def varying(self) -> int:
        """The number of terms whose smoothness varies."""
        return sum(x.varies for x in self.terms)

    @cached_property
    def owners(self) -> np.ndarray:
        """The smooth that each coefficient bends, or -1."""
        found = np.full(self.size, -1)
        for smooth, (k, group) in enumerate(self.smooths):
            start = self.spans[k].start + group * self.terms[k].width
            found[start + self.terms[k].lines : start + self.terms[k].width] = smooth
        return found

    @cached_property
    def waves(self) -> Any:
        """What each entry of the `bending` adds to the logarithm of each coefficient's prior sd."""
        blocks = []
        for term in self.terms:
            along = np.linspace(0, 1, term.width - term.lines)
            own = np.cos(np.pi * np.outer(along, np.arange(1, WAVES + 1))) * _AMPLITUDES
            own = np.pad(own, [(term.lines, 0), (0, 0)])[:, : WAVES * term.varies]
            blocks.append(np.tile(own, (term.groups, 1)))
        return linalg.block_diag(*blocks)

    @cached_property
    def splines(self) -> Any:
        return sparse.hstack([x.splines(self.places) for x in self.terms], "csr")

    @cached_property
    def shapes(self) -> Any:
        return linalg.block_diag(*(x.shapes for x in self.terms for _ in range(x.groups)))

    def some(self, rows: Any) -> Self:
        return replace(self, places=self.places[rows], known=None)

    def with_term(self, index: int, term: Term) -> Self:
        return replace(self, terms=(*self.terms[:index], term, *self.terms[index + 1 :]))

    def ready(self) -> Self:
        """For a sampler, which calls `at` many times."""
        if len(self.places) * self.size <= _MOST_DENSE:
            return replace(self, known=self.splines @ self.shapes)
        return replace(self, known=tuple(x.local(self.places) for x in self.terms[1:]))

    def at(self, coefficients: Any, xp: Any = np) -> Any:
        """The function at the points. The first term is its level."""
        if hasattr(self.known, "shape"):
            return self.known @ coefficients
        total, known = (
            coefficients[0],
            self.known or [x.local(self.places, xp) for x in self.terms[1:]],
        )
        for term, span, (index, values) in zip(self.terms[1:], self.spans[1:], known, strict=True):
            own = term.of_splines(coefficients[span])
            total = total + sum(own[k] * x for k, x in zip(index, values, strict=True))
        return total
