"""Signs, in a finished run, that the model or its sampler does not suit the frame."""

import numpy as np

from ....inference.results import Run
from ..frame import Frame

_EXTREME_WEIGHT = 6.0
_SWAMPED = 0.5


def advice(run: Run) -> str | None:
    if run.diagnosis.mixed:
        return None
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


def doubts(data: Frame, run: Run) -> list[str]:
    found, moments = [], run.moments
    if run.corrected:
        found.append(
            f"In {100 * max(run.corrected.values()):.2g}% of sweeps the model differed from the "
            "Gaussian field that the sampler assumes. Those moves were corrected against the "
            "model's density, so the posterior is right, but may mix slowly."
        )
    if largest := _extreme(run):
        found.append(
            f"A weight of the shrinkage surface reaches {largest:.1f}, where its prior is standard "
            "normal. Beside a bright, sharp feature the surface overshoots, and there the sd map "
            "is too small. Exclude any stray bright pixels, or use a larger basis_size."
        )
    if "map above" in moments:
        sure = np.maximum(moments["map above"].mean, moments["map below"].mean) > 0.975
        if (share := sure[data.observed].mean()) > _SWAMPED:
            found.append(
                f"{share:.0%} of the pixels differ from the background, so the signal is not "
                "sparse, or the background is wrong. Give baseline frames, or remove it yourself."
            )
    return found
