"""Blobs against enumeration, and whole fits of other shapes, several patches and volumes."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from scipy import special, stats

from experiments import texture_scenes as scenes
from experiments.edits import edited
from experiments.texture_shapes import dice
from hedgerow.inference import InputError, load, save
from hedgerow.inference.results import messages
from hedgerow.models import texture
from hedgerow.models.texture.blobs import make_blobs
from hedgerow.models.texture.layout import patches_of
from tests.helpers import assert_mean, long
from tests.models.texture import plain
from tests.models.texture.plain import fit


def tiny():
    """Twelve free cells of two by two pixels, some at the border. All masks, with their prior."""
    guess, free = np.zeros((2, 6, 7), bool)
    guess[:3, 1:4], free[:4, 1:5] = True, True
    free[:2, 2:4] = False
    blobs, masks, weights = make_blobs(guess, free, 2, (12, 14)), [], []
    cells = np.argwhere(np.ones(guess.shape))
    apart = np.linalg.norm(cells[:, None] - cells, axis=-1)
    ties = np.where((apart > 0) & (apart < 1.5), 1 / np.maximum(apart, 1), 0)
    for labels in itertools.product([False, True], repeat=12):
        (own := guess.copy())[free] = labels
        cost = blobs.coupling * ties[own.ravel()][:, ~own.ravel()].sum()
        masks.append(np.kron(own, np.ones((2, 2), bool)))
        weights.append(blobs.pressure * own.sum() - cost)
    return blobs, np.array(masks), np.array(weights)


def test_the_prior_draws_follow_the_potts_weights(x64):
    blobs, masks, weights = tiny()
    drawn = jax.vmap(blobs.sample)(jax.random.split(jax.random.key(0), 1000))
    expected = special.softmax(weights) @ masks.reshape(len(masks), -1)
    error = np.abs(np.mean(drawn, 0).ravel() - expected)
    assert np.all(error <= 4 * np.sqrt(np.abs(expected * (1 - expected)) / 1000) + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("background", ["white", long("textured")])
def test_the_blob_sampler_equals_enumeration(background):
    blobs, masks, weights = tiny()
    image = texture.simulate("image", patch=masks[2900], phi=0.245, seed=3)[1]["image"].values
    data = replace(texture.prepare(image, background=background, noise="plain"), blobs=blobs)
    scores, means = plain.evidence(data, masks)
    chances = special.softmax(scores + weights)
    result = fit(data, draws=2000)
    drawn, expected = patches_of(result)[0].places(image.shape, slice(None)), masks.T @ chances
    assert result.attrs["converged"]
    assert np.sum((expected > 0.1) & (expected < 0.9)) >= 16
    assert np.abs(drawn.mean((0, 1)) - expected.T).max() < 0.03
    assert_mean(drawn.sum((2, 3)), masks.sum((1, 2)) @ chances)
    assert_mean(np.log(result["posterior/noise"].values), means[:, -1] @ chances)


@pytest.mark.long
def test_other_innovations_and_a_weight_equal_enumeration():
    blobs, masks, weights = tiny()
    image = texture.simulate("image", patch=masks[2900], phi=0.245, seed=3)[1]["image"].values
    data = texture.prepare(image, background="white", noise="plain")
    data = replace(data, blobs=blobs, weight=np.float64(0.7))
    coefficients, (columns, x) = np.array([0.0, 0.4, 0.1, 0.4]), plain.design(data)
    priors = {"coefficients": coefficients, "noise": 0.5, "offset": 0.0, "background_noise": 1.0}
    result = fit(data, model=edited("texture", "Student's t"), priors=priors, draws=2000)
    offsets = np.linspace(-3, 3, 301)
    inner = stats.t.logpdf(x, 4, columns[..., 1:] @ coefficients, 0.5).ravel()
    outer = stats.t.logpdf(x.ravel()[:, None], 4, offsets)
    flat = masks.reshape(len(masks), -1)
    joint = 0.7 * ((flat @ inner)[:, None] + ~flat @ outer) + stats.norm.logpdf(offsets, 0, 0.5)
    chances = special.softmax(special.logsumexp(joint, 1) + weights)
    drawn = patches_of(result)[0].places(image.shape, slice(None))
    assert np.abs(drawn.mean((0, 1)).ravel() - chances @ flat).max() < 0.03


def test_the_density_refuses_to_sum_over_blobs():
    image = np.random.default_rng(0).normal(size=(12, 14))
    data = replace(texture.prepare(image), blobs=tiny()[0])
    with pytest.raises(InputError, match="too many to be summed"):
        numpyro.infer.util.log_density(numpyro.handlers.seed(texture.model, 0), (data,), {}, {})


@pytest.mark.slow
def test_an_l_is_outlined_stored_and_replicated(tmp_path):
    mask = scenes.one("L", 96, np.random.default_rng(0))
    data = texture.simulate("image", patch=mask, phi=0.249)[0]
    result = fit(data, log_likelihood=True, draws=500)
    found = texture.summarize(result)
    assert found["shape"].item() == "blob"
    assert dice(found["patch"].values, mask) > 0.9
    assert found["area_lower"] <= mask.sum() <= found["area_upper"] < 1.25 * mask.sum()
    assert texture.score(result, mask)["coverage"] >= 0.75
    assert np.isfinite(result["log_likelihood/image"]).all()
    save(result, tmp_path / "fit.nc")
    xr.testing.assert_equal(texture.summarize(stored := load(tmp_path / "fit.nc")), found)
    images = texture.predict(stored, draws=5)["posterior_predictive/image"].values
    steps = np.diff(images, axis=-1, prepend=0) ** 2
    assert steps[..., mask].mean() < 0.6 * steps[..., ~mask].mean()


@pytest.mark.long
def test_a_rectangle_stays_one():
    data, truth = texture.simulate("image", shape=(96, 96), size=(30, 20))
    result = fit(data)
    assert texture.summarize(result)["shape"].item() == "rectangle"
    assert texture.score(result, truth)["dice"] > 0.95


def segments():
    rng, series = np.random.default_rng(0), np.random.default_rng(1).normal(size=900)
    for start, phi in (100, 0.497), (400, -0.497), (700, 0.497):
        inner = texture.simulate("series", phi=phi, size=80, start=0, seed=int(rng.integers(99)))
        series[start : start + 80] = inner[1]["image"].values[:80]
    return series


@pytest.mark.slow
def test_a_series_gets_all_its_segments_with_their_own_textures(tmp_path):
    result = fit(texture.prepare(segments(), patches="all"), simulations=999)
    found = texture.summarize(result)
    order = np.argsort(found["centre"].values[:3, 0])
    boxes = found["box"].values[order, 0]
    np.testing.assert_allclose(boxes, [[100, 180], [400, 480], [700, 780]], atol=12)
    means = result["posterior/coefficients"].mean(["chain", "draw"]).values[order, 0]
    np.testing.assert_allclose(means, [0.9, -0.9, 0.9], atol=0.2)
    assert (found["patch_p_value"] <= 0.01).sum() == 3
    save(result, tmp_path / "fit.nc")
    xr.testing.assert_equal(texture.summarize(stored := load(tmp_path / "fit.nc")), found)
    replicas = texture.predict(stored, draws=10)["posterior_predictive/image"].values
    products = replicas[..., 1:] * replicas[..., :-1]
    assert products[..., 410:470].mean() < -0.3 < 0.3 < products[..., 710:770].mean()


@pytest.mark.slow
def test_patches_that_were_not_asked_for_are_named_and_none_is_invented():
    result = fit(texture.prepare(segments()), simulations=999)
    assert any("found 2 more" in x for x in messages(result))
    noise = np.random.default_rng(2).normal(size=900)
    found = texture.summarize(fit(texture.prepare(noise, patches="all"), simulations=999))
    assert found.sizes["object"] == found["probability"].max() == 0


@pytest.mark.long
def test_three_patches_of_an_image_are_told_apart():
    masks = scenes.three(160, np.random.default_rng(0))
    image = texture.simulate("image", patch=sum(masks), phi=0.249)[1]["image"].values
    result = fit(texture.prepare(image, patches="all"))
    labels = texture.summarize(result)["labels"].values
    assert labels.max() == 3
    assert all(max(dice(labels == k, x) for k in (1, 2, 3)) > 0.8 for x in masks)
    assert len(texture.plot(result).texts) == 3


@pytest.mark.long
def test_a_ball_in_a_volume():
    mask = scenes.outline("disc", (36, 40, 44), 10, (17, 20, 25), None)
    result = fit(texture.simulate("image", patch=mask, phi=0.166)[0], dtype="float32")
    found = texture.summarize(result)
    assert found["detected"]
    assert dice(found["patch"].values, mask) > 0.85
    assert "plane" in texture.plot(result).get_title()
