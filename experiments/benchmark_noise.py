"""What the choice of the noise costs on clean data, and what each term costs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

from hedgerow.models import boundary, horseshoe, spline, texture

from .common import quiet_fit, timed
from .defaults_cases import disc_image, frame_image, lit


def _points(rng: Any, size: int = 200, rho: float = 0.0, growth: float = 1.0) -> tuple[Any, ...]:
    x, errors = np.linspace(0, 1, size), signal.lfilter([1], [1, -rho], rng.normal(size=size))
    return x, np.sin(7 * x) + 0.2 * np.sqrt(1 - rho**2) * growth ** (x - 0.5) * errors


def _patch(rng: Any, slope: float = 0.0) -> tuple[Any, ...]:
    image = texture.simulate("image", seed=int(rng.integers(2**31)))[1]["image"].values
    return (image + 10 * lit(image.shape, rng, slope),)


CASES: dict[str, tuple[Any, Callable[..., Any], dict[str, dict[str, Any]]]] = {
    "spline": (spline, _points, {"correlation": {"rho": 0.9}, "spread": {"growth": 10}}),
    "spline, 100,000": (
        spline,
        partial(_points, size=100_000),
        {"correlation": {"rho": 0.9}, "spread": {"growth": 10}},
    ),
    "boundary": (
        boundary,
        lambda rng, **x: disc_image(rng, blur=1.5, **x)[:1],
        {"background": {"slope": 0.3}, "clipping": {"step": 310.0, "top": 255}},
    ),
    "horseshoe": (
        horseshoe,
        lambda rng, **x: frame_image(rng, 8.0, **x)[:1],
        {
            "spread": {"photons": True, "slope": 0.8},
            "correlation": {"smear": 1.0},
            "mosaic": {"mosaic": 6.0},
        },
    ),
    "texture": (texture, _patch, {"background": {"slope": 0.3}}),
}


def costs(name: str, quick: bool) -> list[dict[str, Any]]:
    """Medians of `prepare` and of `fit`, each after a run of the same data that compiles."""
    package, make, faults = CASES[name]

    def seconds(scene: dict[str, Any]) -> np.ndarray:
        found = []
        for seed in range(1 if quick else 3):
            prepare = partial(package.prepare, *make(np.random.default_rng(seed), **scene))
            quiet_fit(prepare(), package, draws=10, warmup=20)
            plain, (data, chosen) = timed(partial(prepare, noise="plain"))[1], timed(prepare)
            found.append((plain, chosen, timed(partial(quiet_fit, data, package))[1]))
        return np.median(found, 0)

    plain, chosen, fit = seconds({})
    totals = {"none": chosen + fit} | {term: seconds(x)[1:].sum() for term, x in faults.items()}
    return [
        {"term": term, "seconds": round(x, 2), "times the plain model": round(x / (plain + fit), 2)}
        for term, x in totals.items()
    ]


MEASUREMENTS = {name: partial(costs, name) for name in CASES}
