"""Each stand-in against the model's own likelihood."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

from experiments.edits import edited
from hedgerow.inference.tracing import BoundModel, unmasked
from hedgerow.models import boundary
from hedgerow.models.boundary import karhunen_loeve as kl
from hedgerow.models.boundary.preparation.frame import View
from hedgerow.models.boundary.sampler.nodes import Nodes
from hedgerow.models.boundary.sampler.problems import build_stand_in
from hedgerow.models.boundary.sampler.recognition import Image, read
from hedgerow.models.boundary.sampler.table import Table
from tests.helpers import ellipse, fit, noisy

pytestmark = pytest.mark.usefixtures("x64")


def image_of(family, share, step):
    rng, mean = np.random.default_rng(0), 1 + step * share
    if family == "gaussian":
        return 1e6 + rng.normal(mean, 1 + 0.3 * share)
    if family == "bernoulli":
        return rng.random(share.shape) < 0.1 + step * share
    return rng.poisson(mean) if family == "poisson" else rng.exponential(mean)


def setting(data, model=boundary.model):
    """The stand-in, and the image's distribution at the pilot plus a change to the outline."""
    target, pilot, size = BoundModel(model, data), data.origin.pilot, data.pixels.size
    start = pilot.levels._asdict() | {"slope": 0.3, "dispersion": 5.0}
    stand_in = build_stand_in(read(target, start).image, data.noise_model, pilot)
    basis = kl.features(data.harmonics)
    values = {"scale": 1.0, "roughness": 1.0, "blur": (pilot.blur or 0.1) * size}

    def distribution(change):
        coefficients = basis.T @ ((pilot.radius + change) * size - data.mean_radius) / len(basis)
        latent = values | start | {"coefficients": coefficients}
        return unmasked(target.trace(latent)["image"]["fn"])[0]

    return stand_in, distribution


def changes(data, count, size):
    basis = kl.features(data.harmonics)[:, :7]
    return np.random.default_rng(1).normal(size=(count, 7)) @ basis.T * size / np.sqrt(7)


def assert_exact(data, name, tolerance, model=boundary.model):
    stand_in, distribution = setting(data, model)
    assert stand_in.name == name

    def own(change):
        return (distribution(change).log_prob(data.values) * data.observed).sum()

    def fast(change):
        return stand_in.log_prob(distribution(change))

    own, fast = jax.jit(jax.value_and_grad(own)), jax.jit(jax.value_and_grad(fast))
    for change in changes(data, 5, 0.35):
        (value, slope), (own_value, own_slope) = fast(change), own(change)
        assert abs(value - own_value) < tolerance
        np.testing.assert_allclose(slope, own_slope, atol=tolerance)
    assert abs(fast(change + 8)[0] - own(change + 8)[0]) > 1  # it is a strip, not the image
    return stand_in


@pytest.mark.parametrize(
    ("family", "step"), [("gaussian", 9), ("bernoulli", 0.8), ("poisson", 9), ("exponential", 20)]
)
def test_the_strip_is_exact(family, step):
    image = image_of(family, ellipse(), step) * 1.0
    image[12:15, 25:] = np.nan
    data = boundary.prepare(image, family=family, edge="sharp", spacing=(0.5, 0.6))
    assert_exact(data, "strip", 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_blurred_strip_is_exact_for_an_object_that_leaves_the_frame(family):
    image = image_of(family, ellipse(center=(7.0, 22.0), blur=1.0), 12) * 1.0
    image[12:14, 25:] = np.nan
    data = boundary.prepare(image, family=family, center=(7, 22), spacing=(0.5, 0.6))
    assert_exact(data, "blurred strip", 1e-3)


@pytest.mark.parametrize(("blur", "name"), [(None, "strip"), (1.0, "blurred strip")])
def test_the_strips_are_exact_for_pixels_that_are_clipped_at_both_ends(blur, name):
    data = boundary.prepare(np.clip(noisy(9 * ellipse(blur=blur)), -0.5, 9.3))
    assert data.terms == ("clipping",)
    assert_exact(data, name, 0.02 if blur else 1e-4)


@pytest.mark.parametrize(("blur", "name"), [(None, "strip"), (1.0, "blurred strip")])
@pytest.mark.parametrize("edit", ["Student's t", "negative binomial", "a sampled slope"])
def test_the_strips_are_exact_for_any_distribution(edit, blur, name):
    family = "poisson" if "binomial" in edit else "gaussian"
    image = ellipse((70, 74), (33.3, 36.1), blur=blur)
    image = image_of(family, image, 14) - 1e6 * (family == "gaussian")
    image[22:25, 40:] = np.nan
    data = boundary.prepare(image, family=family, edge="blurred" if blur else "sharp")
    assert_exact(data, name, 0.02, edited("boundary", edit))


@pytest.mark.parametrize(
    ("kind", "tolerance"), [(stats.norm, 1e-6), (stats.laplace, 0.1), (stats.cauchy, 0.1)]
)
@pytest.mark.parametrize("size", [40, 10_000, 250_000])
def test_a_few_weighted_values_give_the_likelihood_of_all(kind, tolerance, size):
    values = kind.rvs(size=size, random_state=0)
    nodes, errors = Nodes.of(values, size), []
    for level, log_scale in np.random.default_rng(0).normal(0, 3 / size**0.5, (20, 2)):
        density = kind(level, np.exp(log_scale)).logpdf
        errors.append(nodes.weight @ density(nodes.values) - density(values).sum())
    assert len(nodes.values) < 40 + 6 * size**0.5
    assert np.ptp(errors) < tolerance


def test_many_tiles_are_exact_up_to_the_kernels_tails():
    clean = ellipse((300, 320), (150.2, 157.7), (110.0, 135.0), blur=1.0)
    stand_in = assert_exact(boundary.prepare(noisy(5 * clean)), "blurred strip", 0.02)
    assert stand_in.values.shape[1] > 8


@pytest.mark.parametrize(
    ("family", "step", "edit"),
    [
        *(("gaussian", 0.7, x) for x in (None, "Student's t", "Laplace", "a sampled slope")),
        *(("poisson", 1, x) for x in (None, "negative binomial")),
        ("bernoulli", 0.3, None),
        ("exponential", 1, None),
    ],
)
def test_the_table_is_the_likelihood_smoothed_over_its_step(family, step, edit, monkeypatch):
    monkeypatch.setattr("hedgerow.models.boundary.sampler.table._leaked", lambda x, _: 0.0 * x)
    data = boundary.prepare(image_of(family, ellipse(), step), family=family, edge="sharp")
    table, distribution = setting(data, edited("boundary", edit) if edit else boundary.model)
    assert table.name == "table"
    view, found, smoothed = data.view(), [], []
    for change in changes(data, 12, data.origin.pilot.typical_sd):
        image = distribution(change)
        gap = kl.along(np.asarray(image.radius), view.angle) - view.distance
        share = special.ndtr(gap / (0.65 * table.step))
        inside, outside = (x.log_prob(data.values)[data.observed] for x in image.regions)
        smoothed.append(np.sum(share * inside + (1 - share) * outside))
        found.append(table.log_prob(image))
    assert np.ptp(smoothed) > 3
    assert np.abs(np.subtract(found, smoothed)).max() < 0.6
    for change in (-100.0, 100.0):  # with every pixel on one side, smoothing does nothing
        image = distribution(np.full(256, change))
        assert abs(table.log_prob(image) - image.log_prob(data.values).sum()) < (
            2 if edit else 1e-3
        )


def test_the_tables_smoothing_does_not_draw_the_levels_together():
    """At the true outline, its sums are on average those of the pixels inside."""
    pilot = boundary.prepare(noisy(ellipse()), center=(19.3, 22.6), edge="sharp").origin.pilot
    pilot = replace(pilot, radius=np.full(256, 25.0), sd=np.full(256, 1.5))
    rng, errors = np.random.default_rng(0), []
    for _ in range(40):
        distance, angle = 50 * rng.random(5000) ** 0.5, rng.uniform(0, 2 * np.pi, 5000)
        values = 1.0 * (rng.random(5000) < np.where(distance < 25, 0.7, 0.2))
        image = Image("", False, "bernoulli", False, values, values >= 0, None, None, None)
        table = Table.build(image, View(np.arange(5000), values, distance, angle), pilot)
        found = table.split.inside + np.array([1, 4, 1]) / 6 @ table.sums.sum(0)[79:82]
        errors.append(
            found[1] - values[distance < 25].sum() - 0.45 * (found[0] - np.sum(distance < 25))
        )
    assert abs(np.mean(errors)) < 2.5  # smoothing alone loses 14 of the ones


def test_the_tables_posterior_is_the_exact_one():
    """Importance sampling with the paper's unsmoothed likelihood is the reference."""
    data = boundary.prepare(
        noisy(0.8 * ellipse(axes=(11.0, 11.0))), edge="sharp", differ="mean", features=3
    )
    fixed = {"scale": 3.0, "roughness": 1.0, "inside": 0.8, "outside": 0.0, "noise": 1.0}
    result = fit(data, priors=fixed)
    assert result.attrs["stand_in"] == "table"
    draws = result["posterior/coefficients"].values.reshape(-1, 3)

    proposal = stats.multivariate_normal(draws.mean(0), 4 * np.cov(draws.T), seed=0)
    trials, view = proposal.rvs(20_000), data.view()
    basis = np.stack([view.angle**0, 2**0.5 * np.cos(view.angle), 2**0.5 * np.sin(view.angle)])
    log_weight = (data.mean_radius + trials @ basis > view.distance) @ (0.8 * view.values - 0.32)
    log_weight += stats.norm(0, 3 * special.ive([0, 1, 1], 2) ** 0.5).logpdf(trials).sum(1)
    weight = special.softmax(log_weight - proposal.logpdf(trials))
    mean = weight @ trials
    sd = np.sqrt(weight @ (trials - mean) ** 2)
    assert np.all(np.abs(draws.mean(0) - mean) < 0.35 * sd)
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.25)


def test_each_stand_in_finds_its_own_faults():
    weak, strong = (boundary.prepare(noisy(c * ellipse()), edge="sharp") for c in (0.8, 6))
    table, pilot, noise = setting(weak)[0], weak.origin.pilot, weak.noise_model
    assert table.fault({}, pilot, noise) is None
    assert "contrast" in table.fault({}, replace(pilot, levels=strong.origin.pilot.levels), noise)
    assert "step" in table.fault({}, replace(pilot, sd=pilot.sd / 3), noise)
    assert "moved" in table.fault({}, replace(pilot, radius=pilot.radius + 20), noise)

    strip, radius = setting(strong)[0], np.tile(strong.origin.pilot.radius, (4, 100, 1))
    assert strip.fault({"radius": radius}, None, noise) is None
    radius[0, :10, 5] += 6
    assert "left the strip" in strip.fault({"radius": radius}, None, noise)

    blurred = boundary.prepare(noisy(6 * ellipse((90, 90), blur=1.0)))
    strip, radius = setting(blurred)[0], blurred.origin.pilot.radius[None]
    assert strip.fault({"radius": radius, "blur": np.ones(9)}, None, noise) is None
    assert "blur" in strip.fault({"radius": radius, "blur": np.full(9, 8.0)}, None, noise)
