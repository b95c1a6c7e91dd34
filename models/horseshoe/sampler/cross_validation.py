"""Choose a basis by cross-validation over pixels, as in the paper's section 6."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ....inference.errors import InputError
from ....inference.problems import Steps
from ....inference.settings import Settings
from ....inference.tracing import BoundModel
from ..frame import Design, Frame, make_basis
from .problems import Asked, sample_frame
from .recognition import image_site

_CHAINS, _WARMUP, _DRAWS = 2, 100, 200  # a mean and a variance need few draws


def redesigned(data: Frame, design: Design) -> Frame:
    basis = make_basis(design, data.graph, data.origin.points)
    return replace(data, basis=basis, origin=replace(data.origin, design=design))


def candidates(data: Frame) -> list[Design]:
    """The frame's own basis at each of its sizes, and the constant one."""
    own = data.origin.design
    if own.shrinkage != "horseshoe":
        raise InputError("folds chooses a basis, and soft thresholding has none.")
    sized = [own._replace(size=size) for size in data.origin.sizes]
    return list(
        dict.fromkeys([own, *sized, own._replace(basis="constant", size=None, center=None)])
    )


def cross_validate(
    bind: Callable[[Frame], BoundModel], data: Frame, folds: int, settings: Settings, sampler: str
) -> Steps[tuple[Design, xr.Dataset]]:
    """The design that predicts held-out pixels best, and every design's scores."""
    pixels = np.flatnonzero(data.observed)
    if folds > len(pixels) // 4:
        raise InputError(f"{folds} folds are too many for {len(pixels)} pixels.")
    fold = np.full(data.image.shape, -1)
    fold.flat[pixels] = np.random.default_rng(settings.seed).permutation(len(pixels)) % folds
    warmup = _WARMUP if settings.warmup is None else settings.warmup
    short = replace(settings, chains=_CHAINS, warmup=warmup, draws=settings.draws or _DRAWS)

    designs, asked = candidates(data), Asked(sampler, 0.0, False, held_out=True)
    errors, sds = np.zeros((2, len(designs), *fold.shape))

    def held_out(number: int, frame: Frame, out: np.ndarray) -> Steps[float]:
        """Fills in those pixels' errors and sds, and returns the R-hat."""
        training = replace(frame, image=data.image * ~out, observed=data.observed & ~out)
        if image_site(target := bind(training), fold.shape) is None:
            raise InputError("folds needs an observed site with one value for each pixel.")
        run = (yield from sample_frame(target, training, short, asked)).run
        expected, variance = run.moments["map expected"], run.moments["map variance"]
        seen, unit = (data.counts, data.gain) if target.reads(data.counts) else (data.image, 1.0)
        errors[number][out] = ((seen - expected.mean) / unit)[out]
        sds[number][out] = (np.sqrt(expected.sd**2 + variance.mean) / unit)[out]
        return run.diagnosis.max_rhat

    frames = enumerate(redesigned(data, design) for design in designs)
    rhats = yield [held_out(k, x, fold == index) for k, x in frames for index in range(folds)]
    errors, sds = (x[:, data.observed] / data.noise for x in (errors, sds))
    return _scores(designs, errors, sds, np.reshape(rhats, (-1, folds)).max(1), folds)


def _scores(
    designs: list[Design], errors: np.ndarray, sds: np.ndarray, rhats: np.ndarray, folds: int
) -> tuple[Design, xr.Dataset]:
    squares = errors**2
    rmse = np.sqrt(squares.mean(1))
    best = int(np.nanargmin(rmse))
    columns = {
        "basis": [design.basis for design in designs],
        "size": [",".join(map(str, design.size or ())) for design in designs],
        "rmse": rmse,
        "excess_se": (squares - squares[best]).std(1) / np.sqrt(squares.shape[1]) / (2 * rmse),
        "coverage": np.mean(np.abs(errors) < ndtri(0.975) * sds, 1),
        "max_rhat": rhats,
        "chosen": (np.arange(len(designs)) == best).astype(int),
    }
    table = xr.Dataset({name: ("candidate", np.array(x)) for name, x in columns.items()})
    return designs[best], table.assign_attrs(folds=folds)
