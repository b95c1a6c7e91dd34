"""The data of the model: the points that are fitted, and the rows that they came from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...inference.arrays import aside, pytree, static
from ..noise import Terms
from .additive.chain import Chain
from .additive.predictors import Predictor
from .additive.residuals import Rough
from .additive.terms import Sum
from .preparation.axis import Axis
from .preparation.design import Design

__all__ = ["Points"]


@dataclass(frozen=True, eq=False)
class Origin:
    """The user's columns, whole, with x first. `rows` indexes those that are fitted.

    findings: of the noise's terms; `inspected` tells whether all were looked for.
    asked: whether the user gave the family, or trials or an exposure.
    rough: the fit by which a sum's noise was judged.
    varied: the predictors along which the smoothness is held at a varying estimate.
    """

    predictors: tuple[Predictor, ...]
    y: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    y_name: str
    notes: tuple[str, ...] = ()
    findings: Terms = field(default_factory=dict)
    inspected: bool = False
    asked: bool = False
    warnings: tuple[str, ...] = ()
    rough: Rough | None = None
    varied: tuple[int, ...] = ()

    @property
    def x(self) -> np.ndarray:
        return self.predictors[0].values

    @property
    def axis(self) -> Axis:
        return self.predictors[0].axis

    @property
    def names(self) -> tuple[str, str]:
        return self.predictors[0].name, self.y_name


@pytree
class Points:
    """What `model` reads: the rows with an x, a y and a positive weight, in the input's order.

    y, weights: as given; a point's noise has variance `noise**2 / weight`.
    design: the places of the points on the unit interval, and the kind of end.
    spread: the root mean square of the weighted residuals from a straight line.
    total_weight: the sum of the weights.
    rows: each point's index in the input, to pick from further columns in an edited model.
    terms: those that the noise needs.
    relative_noise, pace: for the term "spread", each point's noise over `noise`, and how much more
        freely the curve bends there; None if it is no freer where it is noisier.
    spacing: the typical gap between places.
    remembered, correlation: for the term "correlation", the share of the noise's variance that is
        autocorrelated, and that part's likeliest correlation across `spacing`.
    correlations: the range of its prior; None if it is held, as it is among very many points.
    family: "gaussian", "student", "poisson", "negative-binomial" or "binomial".
    count, size: y as a count, which for two values is 0 or 1; and its trials or exposure, or 1.
    trust: for the term "outliers", what each weight is worth to a Gaussian model; otherwise 1.
    basis: the terms of a `SmoothCurve`, with its `smooths` and how many are `varying`.
    worth: for the term "correlation", what a point counts for in a model without a memory.
    varying_pace: how much more freely a lone curve bends at each point, if its smoothness varies.
        It includes `pace`.
    integrable: whether there is one curve with a held pace, which Gaussian noise integrates out.
    chain: the order in which the noise about a sum of terms is `Autocorrelated`, if it is.
    """

    y: Any
    weights: Any
    design: Design
    spread: Any
    total_weight: Any
    rows: Any
    origin: Origin = aside()
    terms: tuple[str, ...] = static(default=())
    relative_noise: Any = None
    pace: Any = None
    spacing: Any = None
    remembered: Any = None
    correlation: Any = None
    correlations: Any = None
    family: str = static(default="gaussian")
    count: Any = None
    size: Any = None
    trust: Any = None
    basis: Sum = None  # pyright: ignore[reportAssignmentType]
    worth: Any = 1.0
    varying_pace: Any = None
    integrable: bool = static(default=True)
    chain: Chain | None = None

    @property
    def place(self) -> Any:
        """Each point's x, on the unit interval."""
        return self.design.place

    def __repr__(self) -> str:
        ends, axis = "pinned" if self.design.pinned else "free", self.origin and self.origin.axis
        span = f" from {axis.start} to {axis.stop}" if axis else ""
        return f"Points({len(self.y)}{span}, {ends} ends)"
