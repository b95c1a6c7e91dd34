"""What should need no compilation."""

from contextlib import contextmanager

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from tests.helpers import ellipse, noisy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hedgerow.inference.FitWarning")]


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


@pytest.mark.parametrize(
    ("package", "site", "make"),
    [
        (boundary, "scale", outline(1, None)),
        (boundary, "scale", outline(6, None)),
        (boundary, "scale", outline(6, 1.0)),
        (spline, "noise", lambda k: spline.simulate("sine", seed=k, size=300 + 7 * k)[0]),
        (horseshoe, "scale", lambda k: horseshoe.simulate("signal1", size=24, seed=k)[0]),
        (ksbound, "spread", lambda k: ksbound.simulate("flat", areas=36, layout="grid", seed=k)[0]),
        (texture, "noise", lambda k: texture.simulate("series", seed=k)[0]),
    ],
)
def test_new_data_and_a_new_prior_parameter(package, site, make):
    """For the spline and the boundary, the data have another size too."""

    def work(k):
        priors = {site: dist.LogNormal(np.log(1.0 + k), 1.0)}
        package.summarize(package.fit(make(k), priors=priors, draws=100, chains=2, progress=False))

    work(0)
    with compilations() as found:
        work(1)
    assert not found
