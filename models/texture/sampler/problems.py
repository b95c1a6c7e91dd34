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
from ..blobs import Blobs
from ..frame import Frame
from .blob_moves import AREA, INSIDE, LABELS, Blob, extents_of
from .conjugate import make_sums
from .patch_moves import REGION, Rectangle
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
    target = bind(data)
    for name in {REGION, *(AREA, LABELS, INSIDE) * (data.blobs is not None)} & set(target.sites):
        raise InputError(f"The name '{name}' is kept for the patch's place. Rename that site.")
    return target


def infer(
    data: Frame, bind: Binding, settings: Settings, several: bool = False
) -> Steps[tuple[Run, np.ndarray | None, list[str]]]:
    """The run, with the region among its sites; a blob's `cells`; and notes on how it went."""
    coordinates, reading = read(bound_model(data, bind), float(data.noise))
    image, regions, lattice, _ = scene = reading.scene
    rest = (image - lattice.centre)[lattice.modelled]
    settings.check_resolution(np.sum((rest / data.noise) ** 2))
    if not reading.normal:  # the sums then only guide, and outliers must not lead them astray
        reach = _FURTHEST * max(np.quantile(np.abs(rest), 0.68), data.noise)
        image = np.clip(image, lattice.centre - reach, lattice.centre + reach).astype(image.dtype)
    sums = make_sums(
        scene._replace(image=image), np.asarray(data.noise, settings.dtype), reading.white
    )
    sums, kind = jax.device_put(sums), settings.kernel or "hmc"
    if isinstance(regions, Blobs):
        blocks, cells = bound(Blob, reading, sums, extents_of(regions)), regions.cells
        kernel = Sweep(blocks, kind, 6, summed=(INSIDE,))
    else:
        blocks, cells = (
            bound(Rectangle, reading, sums, *search(sums, jax.device_put(regions))),
            None,
        )
        kernel = Sweep(blocks, kind, 6)
    carried = np.isin(np.arange(coordinates.centre.size), [x for x, _ in reading.carried])
    root = np.diag(np.where(carried, 1, 0.3)).astype(settings.dtype)
    start = Start(np.where(carried, 0, coordinates.centre), root, reach=1.0)
    slow = None if reading.normal else _EVERY_PIXEL
    plan = _PLAN._replace(keep=_PLAN.draws, trimmed=True) if several else _PLAN
    run = yield Problem(
        kernel, start, None, plan, coordinates, settings, judged=_jittered, slow=slow
    )
    return run, cells, [slow] if slow else []


@samplers.register
def _samplers(data: Frame, target: BoundModel) -> dict[str, str]:
    how = "sums" if read(target, float(data.noise))[1].normal else "every pixel"
    return dict.fromkeys(target.names("latent"), "HMC") | {mixture_site(target): how}


def _jittered(sites: Record) -> Record:
    """The edges are whole numbers and often tied, which ranks cannot judge without a jitter."""
    rng, whole = np.random.default_rng(0), [x for x in (REGION, AREA) if x in sites]
    sites = sites | {x: sites[x] + rng.uniform(-0.5, 0.5, sites[x].shape) for x in whole}
    return {name: x for name, x in sites.items() if name != LABELS}
