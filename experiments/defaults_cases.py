"""The simulated data of `experiments.defaults`. Each function makes one data set, and judges it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from hedgerow.inference.problems import Steps
from hedgerow.inference.settings import Settings
from hedgerow.models import boundary, horseshoe, spline, texture

from .common import fitted

Outcome = dict[str, Any]
_SCAN = Settings(progress=False)


def curve(
    rng: Any,
    case: str = "sine",
    size: int = 200,
    even: bool = True,
    rho: float = 0.0,
    by_x: bool = False,
    growth: float = 1.0,
    copied: bool = False,
    follows: float = 0.0,
) -> Steps[Outcome]:
    """Noise of 0.3 that is AR(1) from point to point, or `by_x`, and that grows along x.

    With `follows`, it is instead in proportion to that power of the curve's height.
    """
    x = np.linspace(0, 1, size) if even else np.sort(rng.random(size))
    shape, fine = spline.cases.CASES[case], np.linspace(0, 1, 1001)
    truth, sd = shape(x) / shape(fine).std(), 0.3 * growth ** (x - 0.5)
    if follows:
        sd = 0.3 * (0.02 + truth - truth.min()) ** follows
    kept, errors = rho ** (np.diff(x) * size if by_x else np.ones(size - 1)), rng.normal(size=size)
    for k in range(1, size):
        errors[k] = kept[k - 1] * errors[k - 1] + np.sqrt(1 - kept[k - 1] ** 2) * errors[k]
    y = truth + sd * errors
    given = (np.tile(x, 2), np.append(y, y + 0.01 * (x == x[3]))) if copied else (x, y)
    data = spline.prepare(*given)
    found = spline.summarize((yield from fitted(data, spline)), at=x)
    covered = ((found["lower"] <= truth) & (truth <= found["upper"])).values
    outcome = {"terms": data.terms, "covered": covered.mean(), "converged": found.converged}
    if growth != 1 or follows:  # in the noisiest fifth
        loud = sd > np.quantile(sd, 0.8)
        new = (truth + sd * rng.normal(size=size))[loud]
        ends = (found[f"prediction_{end}"].values[loud] for end in ("lower", "upper"))
        outcome["covered"] = covered[loud].mean()
        outcome["predicted"] = np.mean((next(ends) <= new) & (new <= next(ends)))
    told = spline.prepare(x, y, (0.3 / sd) ** 2, noise="plain")
    if rho:
        sizes = {
            "spacing": 1 / size,
            "remembered": 1 - 1e-6 if by_x or even else rho,
            "correlation": rho,
        }
        told = replace(told, terms=("correlation",), **sizes)
    if follows:  # one smoothness does not suit these weights, so they give no ideal
        return outcome
    ideal = spline.summarize(
        (yield from fitted(told, spline, method="quadrature", priors={"noise": 0.3}))
    )
    widths = (float((one["upper"] - one["lower"]).mean()) for one in (found, ideal))
    return outcome | {"width": next(widths) / next(widths)}


def lit(shape: tuple[int, ...], rng: Any, slope: float = 0.0, vignette: float = 0.0) -> np.ndarray:
    """Light of about 1, which slopes by ± that share in some direction, or falls to its corners."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    towards = rng.normal(size=len(shape))
    light = 1 + slope * places @ towards / np.abs(towards).sum()
    away = np.mean((places - rng.uniform(-0.15, 0.15, len(shape))) ** 2, -1)
    return light / (1 + ((1 - vignette) ** -0.5 - 1) * away) ** 2


def grain(shape: tuple[int, ...], rng: Any, smear: float = 0.0) -> np.ndarray:
    """Noise of unit variance, blurred by `smear` pixels."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), smear, mode="wrap")
    return noise / noise.std() if smear else noise


def disc_image(
    rng: Any,
    step: float = 30.0,
    blur: float = 0.0,
    level: float = 100.0,
    added: bool = False,
    smear: float = 0.0,
    top: float = np.inf,
    bottom: float = -np.inf,
    **light: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """An ellipse in 64 × 64 pixels with noise of 5: as recorded, under even light, and its area."""
    fine = (np.indices((256, 256)).T + 0.5) / 4 - 0.5 - rng.uniform(27, 36, 2)
    axes, turn = rng.uniform(10, 15, 2), np.exp(1j * rng.uniform(0, np.pi))

    def depth(places: np.ndarray) -> np.ndarray:
        turned = (places[..., 0] + 1j * places[..., 1]) * turn
        return 1 - np.hypot(turned.real / axes[0], turned.imag / axes[1])

    share = depth(fine[::4, ::4] + 0.375) > 0
    if blur:
        cover = ndtr(depth(fine) * axes.mean() / 0.08)
        share = ndimage.gaussian_filter(cover, 4 * blur).reshape(64, 4, 64, 4).mean((1, 3))
    lamp, noise = lit((64, 64), rng, **light), 5 * grain((64, 64), rng, smear)
    image = level * lamp + step * share * (1 if added else lamp) + noise
    return np.clip(image, bottom, top), level + step * share + noise, np.pi * axes.prod()


def disc(rng: Any, **scene: Any) -> Steps[Outcome]:
    image, even, area = disc_image(rng, **scene)
    if not (data := boundary.prepare(image)):
        return {"terms": (), "covered": 0.0}
    found = boundary.summarize((yield from fitted(data)))
    lower, upper = found["area_lower"].item(), found["area_upper"].item()
    outcome = {"terms": data.terms, "covered": lower <= area <= upper, "converged": found.converged}
    if {"slope", "vignette"} & set(scene) and not {"top", "bottom"} & set(scene):
        ideal = boundary.summarize(
            (yield from fitted(boundary.prepare(even, noise="plain"), draws=200))
        )
        outcome["width"] = (upper - lower) / (ideal["area_upper"] - ideal["area_lower"]).item()
    return outcome


def clean_disc(rng: Any) -> Outcome:
    """Any contrast from 0.7 to 300, any blur to 3 pixels, and whole numbers half of the time."""
    step, blur = 5 * 0.7 * (300 / 0.7) ** rng.random(), max(rng.uniform(-1.5, 3), 0)
    image = disc_image(rng, step * rng.choice([-1, 1]), blur)[0]
    data = boundary.prepare(image.round() if rng.random() < 0.5 else image)
    return {"terms": data.terms if data else (), "found": bool(data)}


def no_disc(rng: Any, kind: str = "normal", smear: float = 0.0, **light: float) -> Outcome:
    shape = tuple(rng.integers(32, 129, 2))
    image = {
        "normal": lambda: 100 * lit(shape, rng, **light) + 5 * grain(shape, rng, smear),
        "counts": lambda: rng.poisson(rng.uniform(0.2, 5), shape),
        "photons": lambda: rng.poisson(100 * lit(shape, rng, **light)),
        "binary": lambda: rng.random(shape) < rng.uniform(0.1, 0.5),
        "heavy": lambda: rng.standard_t(3, shape),
    }[kind]()
    return {"alarm": bool(boundary.prepare(image))}


def paper_disc(rng: Any, case: str, **options: Any) -> Outcome:
    """Without its reference point, which `simulate` gives."""
    frame = boundary.simulate(case, seed=int(rng.integers(2**31)), **options)[0].origin.frame
    data = boundary.prepare(frame.values, points=frame.points)
    return {"terms": data.terms if data else (), "found": bool(data)}


def frame_image(
    rng: Any,
    height: float = 0.0,
    photons: bool = False,
    smear: float = 0.0,
    mosaic: float = 0.0,
    **light: float,
) -> tuple[np.ndarray, np.ndarray]:
    """32 × 32 pixels at about 55, and a round source whose peak is `height` noise sds."""
    level = 55 * lit((32, 32), rng, **light)
    level += mosaic * np.tile([[-1, 0], [0, 1]], (16, 16)) * np.sqrt(55)
    away = np.sum((np.indices((32, 32)).T - rng.uniform(8, 23, 2)) ** 2, -1)
    source = height * np.sqrt(level if photons else 55) * np.exp(-away / 8)
    if photons:
        return rng.poisson(level + source), source
    return level + source + np.sqrt(55) * grain((32, 32), rng, smear), source


def frame(rng: Any, **scene: Any) -> Steps[Outcome]:
    image, source = frame_image(rng, **scene)
    data = horseshoe.prepare(image)
    found = horseshoe.summarize((yield from fitted(data, horseshoe, draws=400)))
    flagged, outcome = found["signal"].values != 0, {"terms": tuple(data.origin.terms)}
    outcome["alarm"] = flagged[source <= 1e-3 * source.max()].any()
    if source.any():
        near = source > 0.1 * source.max()
        covered = ((found["lower"] <= source) & (source <= found["upper"])).values
        outcome |= {"found": flagged[near].any(), "covered": covered[near].mean()}
    return outcome


def clean_frame(rng: Any) -> Outcome:
    case, noise = rng.choice(horseshoe.cases.CASES), rng.choice([0.5, 1.0, 2.0])
    seed, how = int(rng.integers(2**31)), rng.choice(["auto", "none"])
    data = horseshoe.simulate(case, seed=seed, noise=noise, standardize=how)[0]
    return {"terms": tuple(data.origin.terms)}


def _tested(data: Any, name: str) -> Outcome:
    tester = texture.scanning.Tester(data, None, True, None, _SCAN)
    p_value = float(tester(data.origin.usable)[0]["p_value"])
    return {"terms": tuple(data.origin.terms), name: p_value <= 0.05}


def shaded(
    rng: Any, shape: tuple[int, ...] = (64, 64), scaled: bool = False, **light: Any
) -> Outcome:
    """White noise of 1 on a level of 10, or with `scaled` noise that follows the light."""
    lamp = lit(shape, rng, **light)
    image = 10 * lamp + rng.normal(size=shape) * (lamp if scaled else 1)
    return _tested(texture.prepare(image), "alarm")


def paper_patch(rng: Any, case: str, slope: float = 0.0, **options: Any) -> Outcome:
    image = texture.simulate(case, seed=int(rng.integers(2**31)), **options)[1]["image"].values
    return _tested(texture.prepare(image + 10 * lit(image.shape, rng, slope)), "found")


def photograph(rng: Any, name: str, side: int, clean: bool = False, patch: str = "") -> Outcome:
    """A crop, perhaps with another as its reference, or with a third of its side from another."""
    from skimage import data

    def crop(name: str, side: int, half: int | None = None) -> np.ndarray:
        row = rng.integers(513 - side) if half is None else 256 * half + rng.integers(257 - side)
        col = rng.integers(513 - side)
        return getattr(data, name)()[row : row + side, col : col + side].astype(float)

    half = int(rng.integers(2)) if clean else None
    image, reference = crop(name, side, half), None if half is None else crop(name, side, 1 - half)
    if patch:
        piece, (row, col) = crop(patch, side // 3), rng.integers(side - side // 3, size=2)
        piece = (piece - piece.mean()) / piece.std() * image.std() + image.mean()
        image[row : row + len(piece), col : col + len(piece)] = piece
    return _tested(texture.prepare(image, reference=reference), "found" if patch else "alarm")
