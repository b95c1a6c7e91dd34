"""What should need no compilation."""

from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from tests.helpers import ellipse, noisy, python

pytestmark = pytest.mark.slow


@contextmanager
def compilations():
    found = []

    def listen(event, *_, fun_name="", **__):
        found.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def outline(contrast, blur):
    def make(k):
        image = noisy(contrast * ellipse((40 + k, 44 + 2 * k), blur=blur), k)
        edge = "blurred" if blur else "sharp"
        return boundary.prepare(image, center=(19.3, 22.6), features=21, edge=edge)

    return make


CASES = {
    "table": (boundary, "scale", outline(1, None)),
    "strip": (boundary, "scale", outline(6, None)),
    "blurred strip": (boundary, "scale", outline(6, 1.0)),
    "spline": (spline, "noise", lambda k: spline.simulate("sine", seed=k, size=300 + 7 * k)[0]),
    "horseshoe": (horseshoe, "scale", lambda k: horseshoe.simulate("signal1", size=24, seed=k)[0]),
    "ksbound": (
        ksbound,
        "spread",
        lambda k: ksbound.simulate("flat", areas=36, layout="grid", seed=k)[0],
    ),
    "texture": (texture, "noise", lambda k: texture.simulate("series", seed=k)[0]),
}


def counts(name):
    """Of the compilations in a first fit, and in a second."""
    package, site, make = CASES[name]
    for k in range(2):
        priors = {site: dist.LogNormal(np.log(1.0 + k), 1.0)}
        with compilations() as found:
            result = package.fit(make(k), priors=priors, draws=100, chains=2, progress=False)
            package.summarize(result)
        yield len(found)


@pytest.mark.parametrize("name", CASES)
def test_new_data_and_a_new_prior_parameter(name):
    """For the spline and the boundary, the data have another size too.

    Each case has a process of its own, since the counts depend on what a process has run before. A
    program that comes from the shared cache counts too.
    """
    code = f"from tests.models.test_compilations import counts; print(*counts({name!r}))"
    first, second = map(int, python("-c", code, cwd=Path(__file__).parents[2]).split())
    assert first > 0
    assert second == 0
