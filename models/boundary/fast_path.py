"""Sample one object: start values and a stand-in from the pilot, checked against the draws."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...inference.convergence import Run, converge
from ...inference.plan import Anchor, Plan
from ...inference.settings import Settings
from ...inference.target import Target
from .frame import View
from .noise import Levels, Noise
from .pilot import TABLE_CONTRAST, Pilot, resampled
from .reading import Curve, Image, Reading, read
from .region import Region
from .strips import BlurredStrip, SharpStrip
from .table import Table

_ATTEMPTS = 4
StandIn = Table | SharpStrip | BlurredStrip


class Sampled(NamedTuple):
    """`stand_in` names the one that was used, or is "none"; `notes` tell what happened."""

    run: Run
    stand_in: str
    notes: list[str]


def sample_object(target: Target, data: Region, settings: Settings, base: Plan) -> Sampled:
    """A stand-in that the draws fault is rebuilt about them; in the end, the model itself is used."""
    pilot, notes = data.origin.pilot, []
    assert pilot is not None
    start, spread = _hints(data, pilot)
    reading = read(target, start)
    if reading.curve is not None:
        pilot = resampled(pilot, len(reading.curve.at_start))
    image, obstacle = reading.image, reading.obstacle
    for _ in range(_ATTEMPTS if image else 0):
        assert image is not None
        noise = replace(data.noise_model, family=image.family)
        stand_in = build_stand_in(image, noise, pilot)

        def fault(watched: Any, stand_in: Any = stand_in, pilot: Pilot = pilot) -> str | None:
            return stand_in.fault(watched[image.site], _seen(pilot, watched[image.site]), noise)  # noqa: B023

        plan = replace(
            plan_for(base, reading, pilot, data.pixels.size, start, spread),
            stand_ins={image.site: stand_in},
            trusted=lambda watched, fault=fault: fault(watched) is None,
        )
        if isinstance(stand_in, Table):  # its gradient is so cheap that NUTS's own work dominates
            plan = replace(plan, kernel="hmc", draws=base.keep or 1000, max_tree_depth=6)
        run = converge(target, plan, settings)
        if (why := fault(run.watched)) is None:
            return Sampled(run, stand_in.name, notes)
        obstacle = f"the {stand_in.name} was built {_ATTEMPTS} times, and still {why}"
        notes = [f"The {stand_in.name} was rebuilt about the first draws, because {why}."]
        pilot = _seen(pilot, run.watched[image.site])
        scalars = {n: x for n, x in run.sites.items() if x.ndim == 2}
        start = {name: np.median(draws) for name, draws in scalars.items()}
        spread = {name: np.median(draws.std(1)) for name, draws in scalars.items()}
        reading = read(target, start)
    run = converge(
        target, plan_for(base, reading, pilot, data.pixels.size, start, spread), settings
    )
    return Sampled(run, "none", [f"Every pixel is evaluated in every step, because {obstacle}."])


def build_stand_in(image: Image, noise: Noise, pilot: Pilot) -> StandIn:
    if image.blurred:
        pilot = pilot if pilot.blur is not None else replace(pilot, blur=1.0)
        return BlurredStrip.build(image.values, image.observed, image.pixels, noise.family, pilot)
    kept, size = image.observed, float(image.pixels.size)
    distance, angle = image.pixels.centers
    view = View(np.flatnonzero(kept), image.values[kept], distance[kept] / size, angle[kept])
    if noise.contrast(pilot.levels) <= TABLE_CONTRAST:
        return Table.build(view, noise.family, pilot)
    return SharpStrip.build(view, noise, pilot, size)


def plan_for(
    base: Plan, reading: Reading, pilot: Pilot, size: float, start: Any, spread: Any
) -> Plan:
    if reading.curve is None:
        return replace(base, start=start, spread=spread)
    name, (mean, sd, anchor) = reading.curve.site, _curve_posterior(reading.curve, pilot, size)
    return replace(
        base, start={**start, name: mean}, spread={**spread, name: sd}, anchors={name: anchor}
    )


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


def _hints(data: Region, pilot: Pilot) -> tuple[dict[str, float], dict[str, float]]:
    size, levels = float(data.pixels.size), pilot.levels
    inside = max(float(np.sum(pilot.gap(data.view()) > 0)), 4.0)
    outside = max(float(np.sum(data.observed)) - inside, 4.0)
    blur = max(pilot.blur or 0.0, 0.2) * size
    guesses = {
        "scale": (pilot.scale * size, 0.2 * pilot.scale * size),
        "roughness": (pilot.roughness, 0.1 * pilot.roughness),
        "inside": (levels.inside, levels.inside_noise / np.sqrt(inside)),
        "outside": (levels.outside, levels.noise / np.sqrt(outside)),
        "inside_noise": (levels.inside_noise, levels.inside_noise / np.sqrt(2 * inside)),
        "noise": (levels.noise, levels.noise / np.sqrt(2 * outside)),
        "blur": (blur, min(0.5 * pilot.typical_sd * size, 0.2 * blur)),
    }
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
        levels=Levels(*(float(np.median(level)) for level in watched["levels"])),
        blur=blur,
    )
