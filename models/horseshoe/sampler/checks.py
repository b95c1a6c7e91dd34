"""Sample one frame."""

import json
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....inference.chains import check_resolution
from ....inference.convergence import Run
from ....inference.extending import sweep_until_converged
from ....inference.moments import Running
from ....inference.settings import Settings
from ....inference.target import Target
from ..frame import Frame
from .field_moves import DRAW_TOLERANCE
from .judging import judge
from .problems import Request, choose
from .quantities import Recorder, Wanted, sampled_pixels

_EXTREME_WEIGHT = 6.0
_SWAMPED = 0.5


class Asked(NamedTuple):
    """`whole` keeps every pixel's draws. `held_out` sums what predicts the image."""

    sampler: str
    threshold: float
    whole: bool
    held_out: bool = False
    label: str = "sampling"


class Outcome(NamedTuple):
    """`pixels` indexes the flat maps, if only some pixels' draws are in the run."""

    run: Run
    running: Running
    pixels: np.ndarray | None
    maps: list[str]
    attributes: dict[str, Any]
    notes: list[str]
    warnings: list[str]


def infer(target: Target, data: Frame, settings: Settings, asked: Asked) -> Outcome:
    check_resolution(np.array(data.image.size * 2.0), settings)
    recorder = Recorder(target, data.image.shape, asked.held_out)
    pixels = None if asked.whole else sampled_pixels(data)
    numbers = (np.asarray(x, settings.dtype) for x in (asked.threshold, data.gain, data.noise))
    wanted = Wanted._make((*numbers, data.observed, pixels))
    choice = choose(Request(target, data, settings, recorder, wanted), asked.sampler)
    chains, latent = choice.chains, target.names("latent")
    plan = replace(choice.plan, label=asked.label)
    run = sweep_until_converged(chains, plan, settings, partial(judge, latent=latent))

    corrected = chains.corrected()
    attributes = {
        "sampler": choice.sampler,
        "corrected": json.dumps(corrected),
        "solver_tolerance": DRAW_TOLERANCE * (choice.sampler == "gibbs"),
    }
    warnings = []
    if corrected:
        warnings.append(
            f"In {100 * max(corrected.values()):.2g}% of sweeps the model differed from the "
            "Gaussian field that the sampler assumes. Those moves were corrected against the "
            "model's density, so the posterior is right, but may mix slowly."
        )
    warnings += _doubts(data, run, chains.running)
    if not run.diagnosis.mixed and (advice := _advice(run)):
        run = replace(run, diagnosis=replace(run.diagnosis, objection=advice))
    return Outcome(
        run, chains.running, pixels, recorder.maps, attributes, [*choice.notes], warnings
    )


def _advice(run: Run) -> str | None:
    if _extreme(run):
        return (
            "Not converged: the shrinkage surface strains against its basis. Knots should be about "
            "as far apart as the features are wide: try a larger basis_size."
        )
    if run.diagnosis.worst == "weights" and run.method["draws"] >= 1000:
        return (
            "Not converged: the shrinkage surface mixes slowly, as it does where a faint patch "
            "could be signal or noise. Binning or cropping the image helps."
        )
    return None


def _extreme(run: Run) -> float:
    """The largest weight, if it is far beyond its standard normal prior."""
    largest = float(np.abs(run.sites.get("weights", np.zeros((1, 1))).mean((0, 1))).max())
    return largest * (largest > _EXTREME_WEIGHT)


def _doubts(data: Frame, run: Run, running: Running) -> list[str]:
    found = []
    if largest := _extreme(run):
        found.append(
            f"A weight of the shrinkage surface reaches {largest:.1f}, where its prior is standard "
            "normal. Beside a bright, sharp feature the surface overshoots, and there the sd map "
            "is too small. Exclude any stray bright pixels, or use a larger basis_size."
        )
    if "map above" in running.means:
        sure = np.maximum(running.means["map above"], running.means["map below"]) > 0.975
        if (share := sure[data.observed].mean()) > _SWAMPED:
            found.append(
                f"{share:.0%} of the pixels differ from the background, so the signal is not "
                "sparse, or the background is wrong. Give baseline frames, or remove it yourself."
            )
    return found
