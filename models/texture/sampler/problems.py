"""Sample the region and the textures."""

import jax
import numpy as np

from ....inference.arrays import Record
from ....inference.errors import InputError
from ....inference.fitting import Binding
from ....inference.kernels import Sweep
from ....inference.problems import Plan, Problem, Start, Steps
from ....inference.results import Run
from ....inference.settings import Settings
from ....inference.tracing import BoundModel, bound, samplers
from ..frame import Frame
from .conjugate import make_sums
from .patch_moves import REGION, Patch
from .recognition import mixture_site, read
from .search import search

# The region's move is a Metropolis step by design, so its corrections are no sign of a misfit.
_PLAN = Plan(warmup=150, keep=2000, judged=2000, guided=True, strict=False)
_FURTHEST = 4.0  # robust standard deviations
_EVERY_PIXEL = (
    "The innovations are not plain normal ones, so every pixel is evaluated in every step. Normal "
    "ones that are the same at all pixels need only sums."
)


def bound_model(data: Frame, bind: Binding) -> BoundModel:
    if REGION in (target := bind(data)).sites:
        raise InputError(f"The name '{REGION}' is kept for the patch's place. Rename that site.")
    return target


def infer(data: Frame, bind: Binding, settings: Settings) -> Steps[tuple[Run, list[str]]]:
    """The run, with the region among its sites, and notes on how it went."""
    coordinates, reading = read(bound_model(data, bind), float(data.noise))
    image, regions, lattice = reading.scene
    rest = (image - lattice.centre)[lattice.modelled]
    settings.check_resolution(np.sum((rest / data.noise) ** 2))
    if not reading.normal:  # the sums then only guide, and outliers must not lead them astray
        reach = _FURTHEST * max(np.quantile(np.abs(rest), 0.68), data.noise)
        image = np.clip(image, lattice.centre - reach, lattice.centre + reach).astype(image.dtype)
    sums = make_sums(image, lattice, np.asarray(data.noise, settings.dtype), reading.white)
    sums, regions = jax.device_put((sums, regions))
    blocks = bound(Patch, reading, sums, *search(sums, regions))
    carried = np.isin(np.arange(coordinates.centre.size), [x for x, _ in reading.carried])
    root = np.diag(np.where(carried, 1, 0.3)).astype(settings.dtype)
    start = Start(np.where(carried, 0, coordinates.centre), root, reach=1.0)
    kernel = Sweep(blocks, settings.kernel or "hmc", 6)
    slow = None if reading.normal else _EVERY_PIXEL
    run = yield Problem(
        kernel, start, None, _PLAN, coordinates, settings, judged=_jittered, slow=slow
    )
    return run, [slow] if slow else []


@samplers.register
def _samplers(data: Frame, target: BoundModel) -> dict[str, str]:
    how = "sums" if read(target, float(data.noise))[1].normal else "every pixel"
    return dict.fromkeys(target.names("latent"), "HMC") | {mixture_site(target): how}


def _jittered(sites: Record) -> Record:
    """The edges are whole numbers and often tied, which ranks cannot judge without a jitter."""
    edges = sites[REGION] + np.random.default_rng(0).uniform(-0.5, 0.5, sites[REGION].shape)
    return sites | {REGION: edges}
