"""What the model reads, and where it came from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from ...inference.arrays import aside, pytree, static
from ...inference.errors import InputError
from .detection.inspection import Light
from .maths.lattice import Lattice, autoregression, complete, earlier
from .maths.regions import Regions, make_regions
from .maths.windows import Size

__all__ = ["Frame"]


class Design(NamedTuple):
    """`sizes` is empty if the patch may have any."""

    background: str
    orders: tuple[int, ...]
    sizes: tuple[Size, ...]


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
    """A series or an image in the user's units, without shading, and its median at missing pixels.

    noise: a robust estimate of the background's, after its neighbours if it is `textured`.
    """

    image: Any
    noise: Any
    lattice: Lattice
    regions: Regions
    textured: bool = static()
    origin: Origin = aside()


def pixel_dims(axes: int) -> tuple[str, ...]:
    return ("row", "col") if axes == 2 else ("index",)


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
