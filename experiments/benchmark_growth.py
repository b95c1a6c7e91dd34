"""Time and memory at each model's usual size, and at ten times that."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from hedgerow.models import boundary, horseshoe, ksbound, spline, texture

from .common import peak_gigabytes, quiet_fit, timed

# The package, its usual number of pixels, points or areas, and data of a given number.
CASES: dict[str, tuple[ModuleType, int, Callable[[int], Any]]] = {
    "boundary": (boundary, 10_000, lambda n: boundary.simulate("B2", size=round(n**0.5))),
    "horseshoe": (horseshoe, 1600, lambda n: horseshoe.simulate("signal1", size=round(n**0.5))),
    "spline": (spline, 1000, lambda n: spline.simulate("sine", size=n)),
    "ksbound": (ksbound, 100, lambda n: ksbound.simulate("districts", areas=n)),
    "texture": (texture, 2500, lambda n: texture.simulate("image", shape=(round(n**0.5),) * 2)),
}


def tenfold(name: str, quick: bool) -> list[dict[str, Any]]:
    """`fit` with 500 draws a chain, and `summarize`. The peak includes the libraries."""
    (package, usual, make), rows = CASES[name], []
    for size in (usual,) if quick else (usual, 10 * usual):
        data = make(size)[0]
        for _ in range(1 if quick else 2):  # the first compiles
            result, fitting = timed(partial(quiet_fit, data, package, draws=500, seed=1))
            seconds = fitting + timed(partial(package.summarize, result))[1]
        figures = {"seconds": round(seconds, 1), "least ESS": round(result.attrs["min_ess"])}
        rows.append({"size": size, **figures, "peak GB": peak_gigabytes()})
    return rows


MEASUREMENTS = {name: partial(tenfold, name) for name in CASES}
