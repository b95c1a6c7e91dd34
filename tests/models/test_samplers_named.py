"""`describe` names each site's sampler, and a fit that has lost its fast path says so first."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from experiments.edits import edited
from hedgerow.inference import describe
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from hedgerow.models.horseshoe.car import SparseCAR
from tests.helpers import ellipse, noisy

DATA = {
    boundary: lambda: boundary.prepare(noisy(5 * ellipse()), edge="sharp"),
    horseshoe: lambda: horseshoe.simulate("signal1", size=8)[0],
    spline: lambda: spline.simulate("sine")[0],
    ksbound: lambda: ksbound.simulate("districts", areas=36, reach=1)[0],
    texture: lambda: texture.simulate("series")[0],
}


@pytest.mark.parametrize(
    ("package", "edit", "site", "before", "after"),
    [
        (boundary, "Laplace", "image", "strip", "strip"),
        (horseshoe, "Student's t", "field", "integrated out", "HMC about a Gaussian"),
        (spline, "Laplace", "roughness", "NUTS", "HMC"),
        (ksbound, "effects that sum to zero", "labels", "untruncated", "truncated"),
        (texture, "Student's t", "image", "sums", "every pixel"),
    ],
)
def test_describe(package, edit, site, before, after):
    data, model = DATA[package](), edited(package.__name__.split(".")[-1], edit)
    for own, expected in (package.model, before), (model, after):
        (line,) = (x for x in repr(describe(own, data)).splitlines() if x.startswith(f"{site} "))
        assert f"  {expected}  " in line


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedgerow.inference.FitWarning")
def test_a_slow_edit_says_what_it_lost_what_would_keep_it_and_how_long(capsys):
    def blurred(data):
        field = numpyro.sample("field", SparseCAR(data.graph, 0.9))
        signal = numpyro.deterministic("signal", numpyro.sample("scale", dist.LogNormal()) * field)
        numpyro.sample("image", dist.Normal(signal @ np.tri(8)), obs=data.image)

    data = DATA[horseshoe]()
    assert describe(blurred, data).samplers["field"] == "NUTS"
    horseshoe.fit(data, model=blurred, warmup=60, draws=20, chains=2)
    first, second, *_ = capsys.readouterr().err.splitlines()
    assert "NUTS moves every pixel" in first
    assert "The fast samplers take" in first
    assert "roughly" in second
    assert "80 iterations" in second
