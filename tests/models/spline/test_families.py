"""Counts, two values and wild points: the choice of the family, and the sampled curve."""

import json
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal, stats
from scipy.interpolate import BSpline
from scipy.special import expit

from experiments.edits import edited
from hedgerow.inference import FitWarning, InputError, load, save
from hedgerow.models import spline
from hedgerow.models.spline.curve import SmoothCurve
from hedgerow.models.spline.program import curve
from tests.helpers import assert_mean

X = np.sort(np.random.default_rng(0).random(100))
F = 2**0.5 * np.sin(2 * np.pi * X)


def fit(data, **options):
    return spline.fit(data, progress=False, **options)


def wild(rng):
    y, rows = F + 0.3 * rng.normal(size=100), rng.choice(100, 5, replace=False)
    y[rows] += rng.choice([-1, 1], 5) * rng.uniform(2, 6, 5)
    return y


def dense(data):
    """SciPy's splines, and their prior's parts: the mean at the points, the rise, the bends."""
    basis = data.basis.terms[1].bases[0]
    each = BSpline(basis.padded(), np.eye(basis.size), 3)
    fine = (np.arange(100_000) + 0.5) / 100_000
    bends = each(fine, 2).T @ each(fine, 2) / len(fine)
    return each, each(data.place).mean(0), each(1) - each(0), bends


def test_the_prior_is_the_dense_one_of_scipys_splines(x64):
    data = spline.prepare(X**2, F + np.cos(90 * X), noise="plain")
    prior, (each, mean, rise, bends) = SmoothCurve(data, 0.02), dense(data)
    scale, shapes = 10 * data.y.std(), np.insert(data.basis.terms[1].shapes, 0, 1, axis=1)
    precision = (np.outer(mean, mean) + np.outer(rise, rise)) / scale**2 + 0.04 * bends
    drawn = np.asarray(prior.sample(jax.random.key(0), (4000,)))
    away = drawn @ shapes.T
    squares = np.sum(away @ precision * away, 1)
    expected = (np.linalg.slogdet(precision)[1] - 32 * np.log(2 * np.pi) - squares) / 2
    expected += np.linalg.slogdet(shapes)[1]
    np.testing.assert_allclose(prior.log_prob(drawn), expected, atol=0.01)
    assert stats.kstest(squares, stats.chi2(32).cdf).pvalue > 0.001
    for basis in data.basis, data.basis.ready():  # without a matrix, and with one
        found = SmoothCurve(replace(data, basis=basis), 1.0).at(drawn[0])
        np.testing.assert_allclose(found, data.y.mean() + each(data.place) @ away[0], atol=1e-9)


def test_a_density_in_float32_is_refused():
    data = spline.simulate("sine")[0]
    for model in spline.model, edited("spline", "Laplace"):
        with pytest.raises(InputError, match="float64"):
            numpyro.infer.util.log_density(numpyro.handlers.seed(model, 0), (data,), {}, {})


@pytest.mark.parametrize(
    ("make", "family"),
    [
        (lambda rng: 3 + 2 * (rng.random(100) < expit(F)), "binomial"),
        (lambda rng: rng.poisson(np.exp(F)), "poisson"),
        (lambda rng: rng.negative_binomial(2, 2 / (2 + 3 * np.exp(F))), "negative-binomial"),
        (wild, "student"),
        (lambda rng: F + 0.3 * rng.normal(size=100), "gaussian"),
        (lambda rng: rng.poisson(200 * np.exp(F / 4)), "gaussian"),
        (lambda rng: np.round(3 + F + 0.6 * rng.normal(size=100)).clip(1, 5), "gaussian"),
        (lambda rng: spline.cases.CASES["peak"](X) + 0.02 * rng.normal(size=100), "gaussian"),
    ],
)
def test_the_family_follows_the_data(make, family):
    each = [make(np.random.default_rng(seed)) for seed in range(20)]
    assert sum(spline.prepare(X, y).family == family for y in each) >= 18
    assert spline.prepare(X, each[0], noise="plain").family == "gaussian"


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (F, {"family": "poisson"}, "whole counts from 0 up"),
        (np.arange(100) % 3, {"family": "binomial"}, "two values, or the number of trials"),
        (np.arange(100) % 3, {"trials": 1}, "cannot exceed its trials"),
        (np.arange(100) % 3, {"exposure": -X}, "positive exposure"),
        (np.arange(100) % 3, {"exposure": X[:9]}, "one number, or 100"),
        (np.arange(100) % 3, {"exposure": X, "trials": 5}, "not both"),
        (np.arange(100) % 3, {"exposure": X, "family": "student"}, "belongs to the poisson"),
        (np.arange(100) % 3, {"exposure": X, "weights": X}, "take no weights"),
        (np.zeros(100), {"exposure": X}, "Every count is zero"),
        (F, {"family": "student", "ends": "pinned"}, "needs Gaussian noise"),
    ],
)
def test_what_suits_no_family_is_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        spline.prepare(X, y, **options)


def test_a_gaussian_method_sets_aside_only_a_family_that_was_not_given():
    y = np.random.default_rng(0).poisson(np.exp(F))
    with pytest.warns(FitWarning, match="The data are counts"):
        result = fit(spline.prepare(X, y), method="reml")
    plain = fit(spline.prepare(X, y, noise="plain"), method="reml")
    assert spline.summarize(result)["mean"].equals(spline.summarize(plain)["mean"])
    with pytest.raises(InputError, match="needs Gaussian noise"):
        fit(spline.prepare(X, y, family="poisson"), method="reml")


@pytest.mark.slow
def test_zeros_and_ones_match_importance_sampling_from_the_prior(tmp_path):
    x, y = np.linspace(0, 1, 12), np.array([0, 0, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0])
    data, rng = spline.prepare(x, y), np.random.default_rng(0)
    each, mean, rise, bends = dense(data)
    values, vectors = np.linalg.eigh(bends)
    line = vectors[:, :2] @ np.linalg.inv(np.stack([mean, rise]) @ vectors[:, :2])
    waves = (np.eye(32) - line @ np.stack([mean, rise])) @ vectors[:, 2:] / np.sqrt(values[2:])
    roughness = rng.exponential(1, 3_000_000)
    f = rng.normal(size=(len(roughness), 30)) @ (each(x) @ waves).T
    ends = rng.normal(0, [2.5, 10], (len(f), 2))  # the level's prior is four times as wide
    f = f * (8 * roughness[:, None] ** 2 / np.sqrt(3)) + ends @ (each(x) @ line).T
    weights = expit(np.where(y, f, -f)).prod(1) * np.exp(ends[:, 0] ** 2 * (0.16 - 0.01) / 2)
    assert weights.sum() ** 2 / (weights @ weights) > 1000

    save(fit(data, priors={"roughness": dist.Exponential(1.0)}, draws=2000), tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    found, chances = spline.summarize(result), np.average(expit(f), 0, weights)
    np.testing.assert_allclose(found["mean"], chances, atol=0.035)
    assert ((found["band_lower"] > 0) & (found["band_upper"] < 1)).all()
    expected = np.average(roughness, weights=weights)
    assert result["posterior/roughness"].values.mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_a_sampled_curve_under_gaussian_noise_is_the_filters():
    def model(data):
        noise = numpyro.sample("noise", dist.HalfCauchy(data.spread))
        numpyro.sample("y", dist.Normal(curve(data, 100 / noise**2), noise), obs=data.y)

    data, at = spline.simulate("bumps")[0], np.linspace(-0.2, 1.2, 15)
    priors, asked = {"roughness": dist.Exponential(0.15)}, {"at": at, "derivative": True}
    exact = spline.summarize(fit(data, priors=priors, method="quadrature"), **asked)
    found = spline.summarize(fit(data, model=model, draws=2000), model=model, **asked)
    assert found["edf"].item() == pytest.approx(exact["edf"].item(), rel=0.04)
    # Between two knots a spline's slope is smooth, where the filter's is a Wiener process.
    for name, sd, share in ("mean", "sd", 0.08), ("derivative", "derivative_sd", 0.2):
        assert (np.abs(found[name] - exact[name]) < 0.12 * exact[sd]).all()
        np.testing.assert_allclose(found[sd], exact[sd], rtol=share)
    widths = (x["prediction_upper"] - x["prediction_lower"] for x in (found, exact))
    np.testing.assert_allclose(*widths, rtol=0.08)


@pytest.mark.slow
def test_counts_include_their_exposure():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(1, 20, 100)
    truth = exposure * np.exp(F - 2)
    result = fit(spline.prepare(X, rng.poisson(truth), exposure=exposure))
    found, drawn = spline.summarize(result), spline.predict(result)["predictions"]
    assert set(json.loads(result.attrs["noise_terms"])) == {"counts"}
    assert ((found["band_lower"] < truth) & (truth < found["band_upper"])).all()
    assert (drawn["y"] % 1 == 0).all()
    squares = ((drawn["y"] - drawn["curve"]) ** 2).sum("row") / drawn["curve"].sum("row")
    assert_mean(squares, 1.0)
    assert spline.plot(result).get_ylabel().startswith("y at an exposure of")


@pytest.mark.slow
def test_new_points_get_the_edited_noise_or_no_answer():
    data, model = spline.simulate("sine")[0], edited("spline", "Laplace")
    result = fit(data, model=model)
    drawn = spline.predict(result, np.linspace(0, 1, 100), model=model)["predictions"]
    noise = result["posterior/noise"].values[:, ::4, None]
    errors = ((drawn["y"] - drawn["curve"]) / noise).values.ravel()
    assert stats.kstest(errors, "laplace").pvalue > 0.001
    assert spline.summarize(result)["prediction_lower"].isnull().all()
    with pytest.raises(InputError, match="model="):
        spline.predict(result, [0.5])

    model = edited("spline", "a covariate")
    result = fit(spline.prepare(data.origin.x, data.y + 2 * np.cos(np.arange(100))), model=model)
    assert result["posterior/slope"].mean() == pytest.approx(2, abs=0.15)
    assert spline.summarize(result, model=model)["prediction_lower"].notnull().all()
    with pytest.raises(InputError, match="cannot be replayed at these x"):
        spline.predict(result, data.origin.x, model=model)


def test_correlated_counts_are_worth_what_their_long_means_show():
    rng, x, worths = np.random.default_rng(0), np.linspace(0, 1, 600), []
    for _ in range(8):
        drift = signal.lfilter([0.51**0.5], [1, -0.7], rng.normal(size=600))
        worths.append(spline.prepare(x, rng.poisson(7 * np.exp(0.4 * drift))).worth)
        assert spline.prepare(x, rng.negative_binomial(6, 0.5, 600)).worth > 0.5
    share = 7 * 0.16 / (1 + 7 * 0.16)  # of the variance, to first order
    assert np.median(worths) == pytest.approx(1 / (1 + 2 * share * 0.7 / 0.3), rel=0.3)


@pytest.mark.long
def test_counts_that_bend_more_than_the_splines_can_keep_their_detail():
    x = np.linspace(0, 1, 3000)
    truth = 12 * np.exp(1.5 * np.sin(2 * np.pi * 40 * x))
    result = fit(spline.prepare(x, np.random.default_rng(0).poisson(truth)))
    assert np.std(spline.summarize(result)["mean"].values - truth) < 2.5
