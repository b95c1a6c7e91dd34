"""A small, seeded part of `experiments.defaults`."""

import numpy as np
import pandas as pd
import pytest

from experiments import defaults, defaults_cases
from hedgerow.inference.running.loop import finish
from hedgerow.models import horseshoe, texture
from hedgerow.models.noise import TERMS
from tests.helpers import long


def means(name, count):
    def trials():
        return (yield [defaults.trial(name, seed) for seed in range(count)])

    return pd.DataFrame(finish(trials())).astype(float).mean()


@pytest.mark.parametrize("name", ["AR(1) of 0.9", long("noise grows 10-fold"), "rows doubled"])
@pytest.mark.slow
def test_the_splines_intervals_cover_and_stay_narrow(name):
    found = means(f"spline: {name}", 40 if "grows" in name else 8)
    assert (found["covered"] >= 0.88, found["width"] <= 2) == (True, True)


@pytest.mark.parametrize(
    ("name", "count", "most"),
    [
        ("boundary: pure noise, normal", 20, 0.05),
        ("boundary: pure noise, counts", 20, 0.05),
        ("boundary: pure noise, vignette", 5, 0),
        ("texture: ramp of ±1 sd", 60, 0.1),
        ("texture: gravel, 64", 20, 0.1),
        ("texture: brick, 64", 20, 0.1),
        long("horseshoe: empty, photons, 10 to 100", 3, 0),
        long("horseshoe: empty, counts, overdispersed", 2, 0),
        pytest.param("horseshoe: empty, noise blurred by 1", 3, 0, marks=pytest.mark.slow),
    ],
)
def test_false_alarms_are_rare(name, count, most):
    assert means(name, count)["alarm"] <= most


@pytest.mark.parametrize(
    "name",
    [
        "boundary: the paper's B1",
        "texture: the case 'image', on a ramp",
        "texture: brick in grass, 128",
        long("horseshoe: source, mosaic"),
    ],
)
def test_signals_are_found(name):
    assert means(name, 3)["found"] == 1


@pytest.mark.parametrize("model", ["boundary", "horseshoe", "texture"])
def test_clean_data_seldom_get_a_term(model):
    assert means(f"{model}: clean", 20)[[*TERMS]].sum() <= 0.05


def test_a_mosaic_of_photons_gets_each_pixels_level_and_noise():
    image = defaults_cases.frame_image(np.random.default_rng(0), photons=True, mosaic=3, slope=0.4)[
        0
    ]
    rng = np.random.default_rng(0)
    truth = 55 * defaults_cases.lit((32, 32), rng, 0.4) + 3 * 55**0.5 * np.tile(
        [[-1, 0], [0, 1]], (16, 16)
    )
    found = horseshoe.prepare(image).origin
    assert np.std((found.background - truth) / np.sqrt(truth)) < 0.2
    assert np.std(np.log(found.sd / np.sqrt(truth))) < 0.15


def test_a_textures_replicas_and_data_keep_their_shading():
    image = texture.simulate("series")[1]["image"].values + np.linspace(0, 20, 500)
    result = texture.fit(texture.prepare(image), simulations=99, draws=300, progress=False)
    found = texture.predict(result)
    np.testing.assert_allclose(found["observed_data/image"], image, atol=1e-9)
    level = found["posterior_predictive/image"].median(("chain", "draw"))
    np.testing.assert_allclose(level[[20, 400, 480]], [0.8, 16, 19.2], atol=0.5)
