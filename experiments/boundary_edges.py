"""Do area intervals cover with no options at all, whatever the contrast and the blur?

Each image has a disc, an ellipse or a lobed shape of mean radius 9 to 20 pixels, off its centre.
The replicates of a contrast take the blurs in turn. `prepare` finds the object and picks its edge.
"""

from functools import partial
from typing import Any

import numpy as np

from hedgerow.inference.problems import Steps
from hedgerow.models import boundary

from .boundary_coverage import ANGLES, render
from .common import fitted
from .study import Study, parser, per_cent

CONTRASTS = (0.7, 1, 1.5, 3, 10, 30, 100, 300)
BLURS = (None, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0)  # None is a sharp edge, and 0 one averaged over pixels


def draw_shape(rng: np.random.Generator) -> np.ndarray:
    turned, stretch = ANGLES - rng.uniform(0, np.pi), rng.uniform(1.1, 1.35)
    lobes = sum(
        rng.normal(0, 0.12 / k) * np.cos(k * ANGLES + rng.uniform(0, 7)) for k in range(2, 6)
    )
    ellipse = 1 / np.hypot(np.cos(turned) / stretch, np.sin(turned) * stretch)
    return rng.uniform(9, 20) * (np.ones_like(ANGLES), ellipse, 1 + lobes)[rng.integers(3)]


def trial(contrast: float, seed: int) -> Steps[dict[str, Any]]:
    rng, blur = np.random.default_rng([seed, round(100 * contrast), 1]), BLURS[seed % len(BLURS)]
    curve = draw_shape(rng)
    clean = render(curve, blur, int(2 * curve.max()) + 28, rng.uniform(-3, 3, 2))
    data = boundary.prepare(100 + contrast * clean + rng.normal(size=clean.shape))
    result = yield from fitted(data, seed=seed)
    found, area = boundary.summarize(result).sel(object=1), np.pi * np.mean(curve**2)
    return {
        "sharp": blur is None,
        "covered": found["area_lower"] <= area <= found["area_upper"],
        "error": 3.92 * (found["area"] - area) / (found["area_upper"] - found["area_lower"]),
        "blurred": "blur" in result["posterior"],
        "converged": result.attrs["converged"],
    }


def main() -> None:
    study = Study("boundary_edges", parser(__doc__, 35).parse_args())
    runs = study.run({f"{x:g}": partial(trial, x) for x in CONTRASTS}, quick="^30$")
    study.report(
        [
            {
                "contrast": name,
                "images": len(own),
                "area covered": per_cent(own["covered"]),
                "error, in posterior sds (rms)": f"{np.sqrt(np.mean(own['error'] ** 2)):.2f}",
                "sharp edges fitted as blurred": per_cent(own["blurred"][own["sharp"] == 1]),
                "others fitted as blurred": per_cent(own["blurred"][own["sharp"] == 0]),
                "converged": per_cent(own["converged"]),
            }
            for name, own in runs.items()
        ]
    )


if __name__ == "__main__":
    main()
