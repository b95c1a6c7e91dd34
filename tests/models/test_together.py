"""Every model's default sampler under `vmap` over data sets, spread over two devices."""

import json

import numpy as np
import pytest

from hedgerow.inference import fit_many, load
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from hedgerow.models.horseshoe.cases import true_signal
from tests.helpers import ellipse, groups_served, noisy

pytestmark = pytest.mark.long

X = np.linspace(0, 6, 150)


def outline(k):
    data = boundary.prepare(noisy(8 * ellipse(axes=(9.0, 10.0 + 2 * k)), k), center=(19.3, 22.6))
    return (
        data,
        lambda found: found["area"].item() == pytest.approx(np.pi * 9 * (10 + 2 * k), rel=0.04),
    )


def signal(k):
    truth = (1 - 2 * k) * true_signal("signal1", 24)
    data = horseshoe.prepare(noisy(truth, k), standardize="none")
    return data, lambda found: np.std(found["mean"].values - truth) < 0.4


def curve(k):
    data = spline.prepare(X, noisy(5 * np.sin(X + k), k))
    return data, lambda found: np.std(found["mean"].values - 5 * np.sin(X + k)) < 0.4


def risks(k):
    data, truth = ksbound.simulate("districts", seed=k, areas=49, layout="grid")
    return data, lambda found: np.corrcoef(found["fitted"], truth["fitted"])[0, 1] > 0.9


def patch(k):
    data = texture.simulate("series", seed=k, size=80, start=100 + 200 * k)[0]
    return data, lambda found: abs(found["start"].item() - 100 - 200 * k) < 15


@pytest.mark.parametrize(
    ("package", "case"),
    [(boundary, outline), (horseshoe, signal), (spline, curve), (ksbound, risks), (texture, patch)],
)
def test_each_fit_of_a_pair_finds_its_own_truth(package, case, tmp_path, monkeypatch):
    calls = groups_served(monkeypatch)
    datasets, checks = zip(*map(case, range(2)), strict=True)
    table = fit_many(package.fit, datasets, out=tmp_path, batch_size=2, progress=False)
    assert table["status"].tolist() == ["done"] * 2
    assert (2, 2) in calls
    for k, is_right in enumerate(checks):
        result = load(tmp_path / f"{k}/fit.nc")
        assert json.loads(result.attrs["settings"])["chain_method"] == "vectorized"
        assert is_right(package.summarize(result))
