"""What the model reads, and where it came from."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from ...inference.arrays import aside, pytree, static
from ...inference.errors import InputError
from .blobs import Blobs
from .detection.inspection import Light
from .maths.lattice import Lattice, autoregression, complete, earlier
from .maths.regions import Regions, counts_of, make_regions
from .maths.windows import Size

__all__ = ["Frame"]


class Design(NamedTuple):
    """`sizes` is empty if the patch may have any. `patches` is a number, or "all"."""

    background: str
    orders: tuple[int, ...]
    sizes: tuple[Size, ...]
    shape: str = "rectangle"
    patches: int | str = 1

    @property
    def most(self) -> int | None:
        return None if self.patches == "all" else int(self.patches)


@dataclass(frozen=True, eq=False)
class Origin:
    """The user's `values`, and clean tiles of their shape, with NaN where those are left out.

    terms: the evidence for the terms that make up the `light`. `noise` is the option of `prepare`.
    """

    values: np.ndarray
    observed: np.ndarray
    design: Design
    references: tuple[np.ndarray, ...] = ()
    notes: tuple[str, ...] = ()
    light: Light = field(default_factory=Light)
    terms: dict[str, str] = field(default_factory=dict)
    noise: str = "auto"

    @property
    def usable(self) -> np.ndarray:
        """As under even light."""
        return np.where(self.observed, self.light.evened(self.values), np.nan)

    @property
    def dims(self) -> tuple[str, ...]:
        return pixel_dims(self.values.ndim)

    @property
    def most_pixels(self) -> int:
        """Of two textures, the patch is the one that covers less."""
        return self.values.size // (2 if self.design.background == "textured" else 1)


@pytree
class Frame:
    """A series, image or volume in the user's units, without shading, and its median where missing.

    noise: a robust estimate of the background's, after its neighbours if it is `textured`.
    regions: the prior on rectangles.
    blobs: the prior on labels, which `fit` adds for a patch that is no rectangle.
    weight: the power of the likelihood, which `fit` lowers for a photograph.
    """

    image: Any
    noise: Any
    lattice: Lattice
    regions: Regions
    textured: bool = static()
    origin: Origin = aside()
    blobs: Blobs | None = None
    weight: Any = np.float64(1)


def pixel_dims(axes: int) -> tuple[str, ...]:
    return ("z", "row", "col")[-axes:] if axes > 1 else ("index",)


def make_frame(origin: Origin) -> Frame:
    design, observed, values = origin.design, origin.observed, origin.usable
    textured, offsets = design.background == "textured", earlier(max(design.orders), values.ndim)
    # White noise needs no neighbours. A texture would seem to change beside every gap.
    modelled = complete(observed, offsets) if textured else observed
    rest = autoregression(values, offsets)[1] if textured else values[observed]
    if len(rest) < 10 * (len(offsets) + 2) * textured:
        raise InputError(
            f"Only {len(rest)} pixels have all their neighbours, too few for a textured background "
            f"of order {max(design.orders)}."
        )
    if not rest.std() > 1e-6 * origin.values[observed].std():
        raise InputError("Each pixel follows exactly from its neighbours: there is no noise.")
    robust = median_abs_deviation(rest, scale="normal")  # pyright: ignore[reportArgumentType]
    usual = rest[np.abs(rest - np.median(rest)) < 5 * robust]
    tied = len(np.unique(np.round(usual / rest.std(), 6))) < 3
    centre, noise = np.median(values[observed]), (rest if tied else usual).std()
    image = np.where(observed, values, centre)
    regions = make_regions(modelled, design.sizes, origin.most_pixels)
    return Frame(image, noise, Lattice(modelled, image, centre, offsets), regions, textured, origin)


def without(data: Frame, zones: np.ndarray, own: int) -> Frame:
    """With the zones of all other patches left out, and barred to a rectangle."""
    kept = (zones == 0) | (zones == own)
    if kept.all():
        return data
    rest = make_frame(replace(data.origin, observed=data.origin.observed & kept))
    return replace(rest, regions=replace(rest.regions, barred=counts_of(~kept)))
