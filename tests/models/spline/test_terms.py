"""Noise that is autocorrelated, or changes along x."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal

from hedgerow.inference import load, save
from hedgerow.models import spline
from hedgerow.models.spline.marginal import NoisyCurve
from tests.helpers import assert_mean, warnings_of
from tests.models.spline import dense
from tests.models.spline.dense import fit

X = np.linspace(0, 1, 300)
SD = 0.1 * 8**X
WHITE = np.random.default_rng(0).normal(size=400)
Y = np.sin(7 * X) + SD * signal.lfilter([0.6], [1, -0.8], WHITE)[100:]


@pytest.fixture(scope="module")
def data():
    return spline.prepare(X, Y)


@pytest.fixture(scope="module")
def result(data):
    return fit(data)


def terms_of(result):
    return [*json.loads(result.attrs["noise_terms"])]


def test_both_terms_are_named_and_the_table_stays(result):
    assert (terms_of(result), result.attrs["stand_in"]) == (["spread", "correlation"], "table")
    assert result.attrs["converged"]
    assert "Noise terms: spread" in result.attrs["notes"]


def test_the_posterior_is_that_of_dense_algebra_on_a_grid():
    x = np.sort(np.random.default_rng(1).random(60))
    data = spline.prepare(
        x, np.sin(7 * x) + signal.lfilter([0.3], [1, -0.7], WHITE)[:60], noise="plain"
    )
    sizes = {"spacing": 0.02, "remembered": 0.9, "correlation": 0.5}
    data = replace(data, terms=("correlation",), correlations=np.array([0.1, 0.9]), **sizes)
    drawn = fit(data, priors={"roughness": 5.0}, draws=2000)["posterior"]
    correlation, noise = np.meshgrid(np.linspace(0.11, 0.89, 40), np.linspace(0.15, 1.3, 60))

    @np.vectorize
    def height(correlation, noise):
        own = dense.smoothness_of(data.weights, 5.0, noise), noise, False
        memory = -0.02 / np.log(correlation), 0.9
        return dense.log_likelihood(data.place, data.y, data.weights, *own, memory)

    share = np.exp(height(correlation, noise)) / (1 + (noise / data.spread) ** 2)
    assert_mean(drawn["correlation"], np.average(correlation, weights=share))
    assert_mean(drawn["noise"], np.average(noise, weights=share))


def test_predictions_carry_the_noise_and_survive_storage(result, tmp_path):
    save(result, tmp_path / "fit.nc")
    stored, at = load(tmp_path / "fit.nc"), np.array([0.1, 0.1 + 1 / 299, 0.9])
    drawn = spline.predict(stored, at)["predictions"]
    errors = (drawn["y"] - drawn["curve"]).values.reshape(-1, 3)
    np.testing.assert_allclose(np.median(np.abs(errors), 0) / 0.6745, 0.1 * 8**at, rtol=0.35)
    np.testing.assert_allclose(np.corrcoef(errors.T)[0, 1:], [0.8, 0], atol=0.13)
    found = spline.summarize(stored, at=at)
    np.testing.assert_allclose(
        found["prediction_upper"] - found["prediction_lower"],
        np.ptp(drawn["y"].quantile([0.025, 0.975], ("chain", "draw")).values, axis=0),
        rtol=0.15,
    )


def test_what_the_user_gives_narrows_the_choice(data):
    best = fit(data, method="reml")
    assert (terms_of(best), "autocorrelated" in warnings_of(best)) == ([], True)
    plain = fit(spline.prepare(X, Y, noise="plain"), method="reml")
    assert plain["posterior/noise"] == best["posterior/noise"]
    assert "uneven" in warnings_of(plain)
    held = fit(data, method="quadrature", priors={"noise": 0.3})
    assert terms_of(held) == ["correlation"]
    assert held["constant_data/correlation"] == data.correlation


def test_a_model_without_the_terms_is_fitted_as_written_and_warned_of(data):
    def released(data):
        roughness = numpyro.sample("roughness", dist.HalfCauchy(3.0))
        noise = numpyro.sample("noise", dist.HalfCauchy(data.spread))
        smoothness = data.total_weight / (128 * roughness**4 * noise**2)
        numpyro.sample("y", NoisyCurve(data.design, smoothness, noise, data.weights), obs=data.y)

    own, plain = fit(data, model=released), fit(spline.prepare(X, Y, noise="plain"))
    assert (terms_of(own), "autocorrelated" in warnings_of(own)) == ([], True)
    assert_mean(own["posterior/noise"], float(plain["posterior/noise"].mean()), errors=6)


def test_repeats_that_nearly_copy_each_other_do_not_narrow_the_curve():
    rng, x = np.random.default_rng(2), X[::3]
    y = np.sin(7 * x) + 0.3 * rng.normal(size=100)
    twice = spline.prepare(np.tile(x, 2), np.tile(y, 2) + 0.002 * rng.normal(size=200))
    widths = [
        spline.summarize(fit(one), at=x)["sd"].mean() for one in (twice, spline.prepare(x, y))
    ]
    assert widths[0] / widths[1] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("height", [5, 100])
def test_a_quiet_stretch_does_not_flatten_a_noisy_peak(height):
    truth = height * np.exp(-60 * (X - 0.5) ** 2)
    data = spline.prepare(X, np.random.default_rng(0).poisson(truth), family="gaussian")
    found = spline.summarize(fit(data, method="quadrature"))
    assert "spread" in data.terms
    assert np.all(np.abs(found["mean"] - truth) < 0.3 + 0.8 * np.sqrt(truth))
    counts = spline.prepare(X, data.y)  # a family that the method sets aside
    assert counts.family == "poisson"
    assert spline.summarize(fit(counts, method="quadrature"))["mean"].equals(found["mean"])


def test_a_fit_in_format_2_opens_with_its_terms(data):
    stored = spline.summarize(load(Path(__file__).with_name("format_2.nc")), grid=5)
    fresh = spline.summarize(fit(data, method="quadrature"), grid=5)
    np.testing.assert_allclose(stored["prediction_upper"], fresh["prediction_upper"], atol=0.3)
    np.testing.assert_allclose(stored["sd"], fresh["sd"], rtol=0.5)
