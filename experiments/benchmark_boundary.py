"""The boundary model's part of `experiments.benchmark`."""

from functools import partial
from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from numpyro.infer import NUTS, init_to_value
from scipy import ndimage

from hedgerow.models import boundary

from .common import peak_gigabytes, quiet_fit, timed


def least_ess(radius: Any) -> float:
    """Bulk ESS at the worst angle, from shape (chain, draw, angle)."""
    return float(array_stats.ess(np.asarray(radius), chain_axis=0, draw_axis=1).min())


def against_numpyro(quick: bool) -> list[dict[str, Any]]:
    """Times include warm-up; hedgerow's also include tracing, diagnostics and checks."""
    size, repeats = (30, 1) if quick else (100, 9)
    _, cold = timed(partial(quiet_fit, boundary.simulate("B2", seed=repeats, size=size)[0]))
    rates = []
    for seed in reversed(range(repeats)):
        data = boundary.simulate("B2", seed=seed, size=size)[0]
        result, seconds = timed(partial(quiet_fit, data, seed=seed))
        ess = least_ess(result["posterior/radius"])
        rates.append((ess / seconds, ess, seconds))
    ours = sorted(rates)[len(rates) // 2]

    # NumPyro gets the same program and image, a start in the posterior, and a dense mass matrix.
    start = {name: draws.values[0, -1] for name, draws in result["posterior"].data_vars.items()}
    length, depth = (10, 4) if quick else (200, 10)
    kernel = NUTS(
        boundary.model,
        dense_mass=True,
        max_tree_depth=depth,
        init_strategy=init_to_value(values=start),
    )
    with jax.enable_x64(True):
        state = kernel.init(jax.random.key(0), length, model_args=(data,), model_kwargs={})

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (data,), {})
            return state, kernel.postprocess_fn((data,), {})(state.z)["radius"]

        run = jax.jit(lambda state: jax.lax.scan(step, state, length=2 * length)[1])
        run = run.lower(state).compile()
        radius, seconds = timed(lambda: np.asarray(run(state))[None, length:])
    theirs = least_ess(radius) / seconds, least_ess(radius), seconds

    def row(name: str, rate: float, ess: float, seconds: float) -> dict[str, Any]:
        figures = {"ESS": round(ess), "seconds": round(seconds, 1), "ESS/s": f"{rate:.3g}"}
        return {"sampler": name, **figures, "times NumPyro": round(rate / theirs[0])}

    return [
        row(f"hedgerow, median of {repeats} images (the first fit took {cold:.0f} s)", *ours),
        row("hedgerow, slowest image", *min(rates)),
        row("hedgerow, image 0", *rates[-1]),
        row("NumPyro's NUTS, image 0", *theirs),
    ]


def blurred(quick: bool) -> list[dict[str, Any]]:
    """From the arrays to the summary, compilation included."""
    size = 50 if quick else 1000

    def work() -> Any:
        down, across = np.indices((size, size)) / size - 0.5
        ellipse = ndimage.gaussian_filter(1.0 * (np.hypot(down / 0.25, across / 0.35) < 1), 1.5)
        image = 4 * ellipse + np.random.default_rng(0).normal(size=(size, size))
        return boundary.summarize(quiet_fit(boundary.prepare(image)))

    summary, seconds = timed(work)
    figures = {"seconds": round(seconds), "peak GB": peak_gigabytes()}
    return [
        {"pixels": f"{size} × {size}", "converged": bool(summary.attrs["converged"]), **figures}
    ]


MEASUREMENTS = {
    "B2, once compiled": against_numpyro,
    "large blurred ellipse": blurred,
}
