"""Sample one object: start values and a stand-in from the pilot, checked against the draws."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....inference.fitting import whole_problem
from ....inference.problems import Plan, Steps
from ....inference.results import Run
from ....inference.settings import Settings
from ....inference.tracing import Anchor, BoundModel, Hints, Stretch, samplers
from ..preparation.families import Levels, Noise
from ..preparation.frame import View
from ..preparation.pilot import TABLE_CONTRAST, Pilot, resampled
from ..region import Region
from .cells import Cells
from .recognition import Curve, Image, Reading, read
from .strips import DEAR, BlurredStrip, SharpStrip
from .table import Table

_ATTEMPTS = 5
_FEWER_DRAWS = 500
_FEW = 10  # entries, up to which a site starts where the last attempt had it
_NEEDS = (
    "The fast path takes any two distributions in one SharpEdge or BlurredEdge, if its values, "
    "places and mask are fixed."
)
StandIn = Table | SharpStrip | BlurredStrip


class Sampled(NamedTuple):
    """`stand_in` names the one that was used, or is "none"; `notes` tell what happened."""

    run: Run
    stand_in: str
    notes: list[str]


def sample_object(
    target: BoundModel, data: Region, settings: Settings, plan: Plan, label: str | None
) -> Steps[Sampled]:
    """A stand-in that the draws fault is rebuilt about them, a few times at most."""
    pilot, notes, size = data.origin.pilot, [], float(data.pixels.size)
    assert pilot is not None
    left, (start, spread) = settings.max_seconds, _guesses(data, pilot)
    # A run that was cut this short by the user cannot tell where a better stand-in would lie.
    hasty = settings.chains * (settings.draws or 100) < 100 or (settings.warmup or 0) in range(
        1, 30
    )
    attempt = 0
    while True:
        reading, attempt = read(target, start), attempt + 1
        if reading.curve is not None:
            pilot = resampled(pilot, len(reading.curve.at_start))
        hints, image = _hints(reading, pilot, size, start, spread), reading.image
        stretches = {} if data.limits is None else _stretches(pilot.levels, data.limits)
        hints = replace(hints, anchors={**hints.anchors, **stretches})
        own = replace(settings, max_seconds=max(left, 1e-3))
        if data.banded:
            cells = {image.site: Cells.build(image, pilot)} if image and _pools(image) else {}
            hints = replace(hints, stand_ins=cells)
            kind = ("hmc", 6) if image and image.blurred else ("nuts", 8)
            run = yield whole_problem(target, own, hints, plan, *kind, label=label)
            return Sampled(run, Cells.name if cells else "none", [])
        if image is None:
            note = f"Every pixel is evaluated in every step, because {reading.obstacle}. {_NEEDS}"
            run = yield whole_problem(target, own, hints, plan, "nuts", 8, label=label, slow=note)
            return Sampled(run, "none", [note])

        noise = _noise(data, image)
        stand_in = build_stand_in(image, noise, pilot, slack=2.0 ** (attempt - 1 + bool(stretches)))
        fault = partial(_fault, stand_in, image.site, pilot, noise)
        hints = replace(hints, stand_ins={image.site: stand_in})
        dear = isinstance(stand_in, BlurredStrip) and stand_in.values.size > DEAR
        first = plan._replace(draws=min(plan.draws, _FEWER_DRAWS)) if dear else plan
        # At low contrast an outline has local modes, which only longer trajectories cross.
        first = first._replace(quarters=2.0) if isinstance(stand_in, Table) else first
        # Once anchored the posterior is nearly Gaussian, and HMC needs half the steps of NUTS.
        run = yield whole_problem(target, own, hints, first, "hmc", 6, label=label, fault=fault)
        late = (left := left - run.seconds) < 0 and not settings.draws
        if not run.diagnosis.fault or attempt == _ATTEMPTS or hasty or late:
            return Sampled(run, stand_in.name, notes)

        notes = [f"The {stand_in.name} was rebuilt about the first draws: {run.diagnosis.fault}."]
        pilot = _seen(pilot, run.watched[image.site])
        few = {name: x for name, x in run.sites.items() if x[0, 0].size <= _FEW}
        start = {name: np.median(draws, (0, 1)) for name, draws in few.items()}
        spread = {name: np.median(draws.std(1), 0) for name, draws in few.items()}


@samplers.register
def _samplers(data: Region, target: BoundModel) -> dict[str, str]:
    pilot = data.origin.pilot
    assert pilot is not None
    reading = read(target, _guesses(data, pilot)[0])
    if (image := reading.image) is None:
        return dict.fromkeys(target.names("observed"), "every pixel")
    if data.banded:
        name = Cells.name if _pools(image) else "every pixel"
    else:
        name = build_stand_in(image, _noise(data, image), pilot).name
    return dict.fromkeys(target.names("latent"), "HMC") | {image.site: name}


def _pools(image: Image) -> bool:
    return image.blurred and image.family in ("gaussian", "poisson") and image.limits is None


def _noise(data: Region, image: Image) -> Noise:
    return replace(data.noise_model, family=image.family or data.family)


def _stretches(levels: Levels, limits: np.ndarray) -> dict[str, Stretch]:
    """If a level is clipped, each step of the outline into its region multiplies the contrast."""
    precision = np.float64(3 / (levels.inside - levels.outside or 1.0)) ** 2
    pairs = {"inside": levels[:2], "outside": levels[1::-1]}
    return {
        name: Stretch(precision, np.float64(other))
        for name, (own, other) in pairs.items()
        if not limits[0] < own < limits[1]
    }


def _fault(stand_in: Any, site: str, pilot: Pilot, noise: Noise, watched: Any) -> str | None:
    return stand_in.fault(watched[site], _seen(pilot, watched[site]), noise)


def build_stand_in(image: Image, noise: Noise, pilot: Pilot, slack: float = 1.0) -> StandIn:
    """`slack` widens a strip."""
    if image.blurred:
        return BlurredStrip.build(image, pilot, slack)
    kept, size = image.observed, float(image.pixels.size)
    distance, angle = image.pixels.centers
    view = View(np.flatnonzero(kept), image.values[kept], distance[kept] / size, angle[kept])
    if (ratio := image.ratio) is None:
        ratio, contrast = noise.log_ratio(view.values, pilot.levels), noise.contrast(pilot.levels)
    else:
        inside = pilot.gap(view) > 0
        ratio = np.nan_to_num(ratio, posinf=1e3, neginf=-1e3)
        means = (ratio[x].sum() / max(x.sum(), 1) for x in (inside, ~inside))
        contrast = abs(np.subtract(*means)) ** 0.5
    if contrast <= TABLE_CONTRAST:
        return Table.build(image, view, pilot)
    return SharpStrip.build(image, view, ratio, pilot, slack)


def _hints(reading: Reading, pilot: Pilot, size: float, start: Any, spread: Any) -> Hints:
    if reading.curve is None:
        return Hints(start, spread)
    name, (mean, sd, anchor) = reading.curve.site, _curve_posterior(reading.curve, pilot, size)
    return Hints({**start, name: mean}, {**spread, name: sd}, {name: anchor})


def _curve_posterior(curve: Curve, pilot: Pilot, size: float) -> tuple[Any, Any, Anchor]:
    """The pilot's Gaussian likelihood, carried over to the site that shapes the outline."""
    slope, missing = curve.slope / size, pilot.radius - curve.at_start / size
    information = slope.T * pilot.weight @ slope
    pull = slope.T @ (pilot.weight * missing + pilot.pull)
    ridge = np.maximum(1 / curve.prior_variance, 1e-9 * information.max() + 1e-300)
    scale = (np.diag(information) + ridge) ** -0.5
    covariance = (
        scale
        * np.linalg.inv(scale * (information + np.diag(ridge)) * scale[:, None])
        * scale[:, None]
    )
    step = covariance @ pull
    mean, precision = curve.start + step, np.diag(information)
    anchor = Anchor(precision, precision * mean + pull - information @ step)
    return mean, scale, anchor


def _guesses(data: Region, pilot: Pilot) -> tuple[dict[str, Any], dict[str, Any]]:
    size, levels = float(data.pixels.size), pilot.levels
    depth = data.pixels.depth[data.observed] if data.banded else pilot.gap(data.view())
    inside = max(float(np.sum(depth > 0)), 4.0)
    outside = max(float(np.sum(data.observed)) - inside, 4.0)
    blur = max(pilot.blur or 0.0, 0.2) * size
    guesses: dict[str, Any] = {
        "scale": (pilot.scale * size, 0.2 * pilot.scale * size),
        "roughness": (pilot.roughness, 0.1 * pilot.roughness),
        "inside": (levels.inside, levels.inside_noise / np.sqrt(inside)),
        "outside": (levels.outside, levels.noise / np.sqrt(outside)),
        "inside_noise": (levels.inside_noise, levels.inside_noise / np.sqrt(2 * inside)),
        "noise": (levels.noise, levels.noise / np.sqrt(2 * outside)),
        "blur": (blur, min(0.5 * pilot.typical_sd * size, 0.2 * blur)),
    } | pilot.others
    if data.volume:
        guesses["blur_z"] = tuple(size * x for x in guesses["blur_z"])
    return {n: g[0] for n, g in guesses.items()}, {n: g[1] for n, g in guesses.items()}


def _seen(pilot: Pilot, watched: dict[str, Any]) -> Pilot:
    """The pilot, moved to where the draws are."""
    radius = watched["radius"].astype(float)
    mean, sd = radius.mean((0, 1)), np.maximum(radius.std((0, 1)), 1e-6)
    pilot = resampled(pilot, len(mean))
    blur = float(np.quantile(watched["blur"], 0.9)) if "blur" in watched else None
    return replace(
        pilot,
        radius=mean,
        sd=sd,
        weight=pilot.weight * np.clip(pilot.typical_sd / np.median(sd), 0.2, 5) ** 2,
        pull=np.zeros_like(mean),
        levels=Levels(*(float(np.median(x)) for x in watched.get("levels", pilot.levels))),
        blur=blur,
    )
