from pathlib import Path

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from hedgerow.inference import ConvergenceWarning, InputError, load, save
from hedgerow.models import spline
from hedgerow.models.spline.marginal import NoisyCurve
from tests.helpers import assert_mean, warnings_of
from tests.models.spline import dense
from tests.models.spline.dense import fit

PEERS = Path(__file__).parents[4] / "shared/data/spline"
X = np.random.default_rng(0).permutation(np.arange(60) / 64)  # shifts of these are exact
Y = np.round(1024 * (np.sin(7 * X) + 0.3 * np.random.default_rng(1).normal(size=60))) / 1024


def on_a_grid(columns, pinned, log_prior, at):
    """Dense posterior means of log roughness, log noise and the curve, and the curve's sd."""
    cells = []
    for roughness in np.geomspace(0.5, 60, 45):
        for noise in np.geomspace(0.12, 0.9, 40):
            own = (*columns, dense.smoothness_of(columns[2], roughness, noise), noise, pinned)
            height = dense.log_likelihood(*own) + log_prior(roughness, noise)
            mean, covariance = dense.posterior(*own, at)
            logs = np.log([roughness, noise])
            cells.append([height + logs.sum(), *logs, *mean, *(mean**2 + covariance.diagonal())])
    cells = np.array(cells)
    means = np.average(cells[:, 1:], 0, np.exp(cells[:, 0] - cells[:, 0].max()))
    first, second = means[2:].reshape(2, -1)
    return means[:2], first, np.sqrt(second - first**2)


@pytest.mark.parametrize("method", ["nuts", "quadrature"])
@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.core
def test_the_posterior_under_a_users_priors_equals_a_dense_grid(method, pinned):
    (data, columns), at = dense.awkward(pinned), np.array([0.1, 0.45, 0.8])
    priors = {"roughness": dist.Gamma(20.0, 2.0), "noise": dist.LogNormal(-0.9, 0.2)}
    result = fit(data, method=method, priors=priors)
    logs, mean, sd = on_a_grid(
        columns,
        pinned,
        lambda k, s: (
            stats.gamma.logpdf(k, 20, scale=0.5) + stats.lognorm.logpdf(s, 0.2, scale=np.exp(-0.9))
        ),
        at,
    )
    assert result.attrs["converged"]
    assert_mean(np.log(result["posterior/roughness"]), logs[0])
    assert_mean(np.log(result["posterior/noise"]), logs[1])
    summary, tolerance = spline.summarize(result, at=at), 0.02 if method == "nuts" else 1e-3
    np.testing.assert_allclose((summary["mean"] - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(summary["sd"], sd, rtol=tolerance)


def test_the_papers_prior_gives_the_papers_posterior_mean():
    t = np.arange(1, 21) / 21
    y = np.sin(2 * np.pi * t) + 0.2 * np.random.default_rng(0).normal(size=20)
    kernel, fits, weights = dense.kernel(t, t, True), [], []
    for v in np.geomspace(1e-22, 1e3, 1500):
        inverse = np.linalg.inv(kernel + v * np.eye(20))
        fits.append(kernel @ inverse @ y)
        weights.append(np.sqrt(v * np.linalg.det(inverse)) * (y @ inverse @ y) ** (2 - 10))
    result = fit(spline.prepare(t, y, ends="pinned"), method="quadrature", priors="paper")
    expected = np.average(fits, 0, weights)
    np.testing.assert_allclose(spline.summarize(result)["mean"], expected, atol=2e-4)


def test_the_papers_worked_example():
    t = np.arange(1, 11) / 11
    squares = [201.98, 0.460, 6.266, 1.655, 0.225, 0.037, 0.026, 0.79, 0.50, 0.049]
    y = np.linalg.eigh(dense.kernel(t, t, True))[1][:, ::-1] @ np.sqrt(squares)
    best = fit(spline.prepare(t, y, ends="pinned"), method="reml")["posterior"]
    assert best["smoothness"].item() == pytest.approx(0.000277, abs=5e-7)
    assert best["noise"].item() == pytest.approx(0.497, abs=0.003)


@pytest.mark.skipif(not PEERS.exists(), reason="the peers' results are not at hand")
@pytest.mark.parametrize("name", ["cars", "mcycle", "nile"])
def test_reml_equals_mgcv(name):
    table, theirs = (pd.read_csv(PEERS / f"{name}{end}.csv") for end in ("", "_reml_fit"))
    ours = spline.summarize(fit(spline.prepare(table["x"], table["y"]), method="reml"))
    np.testing.assert_allclose(ours["mean"], theirs["fitted"], rtol=1e-6)
    np.testing.assert_allclose(ours["sd"], theirs["se"], rtol=1e-6)


@pytest.mark.parametrize("method", ["nuts", "quadrature", "reml"])
def test_units_do_not_matter(method):
    names = ["mean", "lower", "band_upper", "prediction_upper"]
    plain = spline.summarize(fit(spline.prepare(X, Y), method=method))[names].to_dataarray()
    for x, factor, shift in [
        (X * 1e9, 1, 0),
        (X * 1e-9, 1, 0),
        (X + 1e9, 1, 0),
        (X, 1e9, 0),
        (X, 1e-9, 0),
        (X, 1, 1e9),
    ]:
        found = spline.summarize(fit(spline.prepare(x, factor * Y + shift), method=method))
        back = (found[names].to_dataarray() - shift) / factor
        np.testing.assert_allclose(back, plain, atol=1e-6)


def test_answers_keep_the_inputs_order_and_its_dates():
    dates, y = np.datetime64("2024-01-01") + (X * 64).astype(int), Y.copy()
    y[7] = np.nan
    summary = spline.summarize(
        fit(spline.prepare(dates, y), method="reml"), derivative=True, peak=True
    )
    order = [i for i in np.argsort(X) if i != 7]
    ranked = fit(spline.prepare(64 * X[order], Y[order]), method="reml")
    expected = spline.summarize(ranked, at=64 * X, derivative=True, peak=True)
    np.testing.assert_array_equal(summary["x"], dates)
    for name in "mean", "sd", "derivative":
        np.testing.assert_allclose(summary[name], expected[name], atol=1e-9)
    days = (summary["peak"].values - dates.min()) / np.timedelta64(1, "D")
    assert days == pytest.approx(float(expected["peak"]), abs=1e-6)


@pytest.mark.parametrize("noise", [1.0, 0.05])
@pytest.mark.long
def test_intervals_cover_the_truth(noise):
    found = []
    for seed in range(20):
        data, truth = spline.simulate("sine", seed=seed, noise=noise)
        own = spline.summarize(fit(data, method="quadrature", draws=10), peak=True)
        fresh = truth["curve"] + noise * np.random.default_rng([seed, 1]).normal(size=100)
        pairs = [("", truth["curve"]), ("prediction_", fresh), ("peak_", truth["peak"])]
        inside = [(own[f"{p}lower"] < x) & (x < own[f"{p}upper"]) for p, x in pairs]
        banded = (own["band_lower"] < truth["curve"]) & (truth["curve"] < own["band_upper"])
        found.append([*(x.mean() for x in inside), banded.all()])
    pointwise, prediction, peak, band = np.mean(found, 0)
    assert 0.9 < pointwise < 0.998
    assert prediction == pytest.approx(0.95, abs=0.025)
    assert min(peak, band) >= 0.8


def test_draws_agree_with_the_summary():
    result = fit(spline.prepare(X, Y))
    at = [0.3, 1.1]
    summary = spline.summarize(result, at=at, derivative=True)
    drawn = spline.predict(result, at, draws=4000)["predictions"]
    assert_mean(drawn["curve"], summary["mean"].values)
    assert_mean(drawn["derivative"], summary["derivative"].values)
    assert_mean(drawn["curve"] < summary["lower"].values, 0.025)
    assert_mean(drawn["y"] > summary["prediction_upper"].values, 0.025)


def test_loo_agrees_with_a_refit_and_replicas_follow_the_data():
    result = fit(spline.prepare(X, Y), log_likelihood=True)
    refit = fit(spline.prepare(X, np.append(np.nan, Y[1:])), method="quadrature")
    new = spline.predict(refit, X[:1], draws=10_000)["predictions/y"].values.ravel()
    left_out = arviz_stats.loo(result, pointwise=True).elpd_i.values[0]
    assert left_out == pytest.approx(stats.gaussian_kde(new).logpdf(Y[0])[0], abs=0.08)
    assert_mean(result["posterior_predictive/y"], spline.summarize(result)["mean"].values)


@pytest.mark.slow
def test_an_edit_with_a_covariate_is_honoured_or_refused():
    group = np.arange(60) % 2

    def model(data):
        step = numpyro.sample("step", dist.Normal(0.0, 100.0))
        numpyro.sample("y", NoisyCurve(data.design, 0.01, 0.3, offset=step * group), obs=data.y)

    data = spline.prepare(X, Y + 2 * group)
    result = fit(data, model=model)
    steps = np.linspace(1, 3, 201)
    heights = np.array(
        [
            dense.log_likelihood(X / X.max(), data.y - b * group, np.ones(60), 0.01, 0.3, False)
            for b in steps
        ]
    )
    assert_mean(result["posterior/step"], np.average(steps, weights=np.exp(heights)))
    assert result.attrs["stand_in"] == "none"
    assert np.abs(spline.summarize(result)["mean"] - np.sin(7 * X)).mean() < 0.2
    for method in "quadrature", "reml":
        with pytest.raises(InputError, match="cannot honour"):
            fit(data, model=model, method=method)


@pytest.mark.parametrize("method", ["nuts", "quadrature", "reml"])
def test_numbers_fix_both_sites(method):
    data, columns = dense.awkward(False)
    result = fit(data, method=method, priors={"roughness": 6.0, "noise": 0.4})
    smoothness = dense.smoothness_of(columns[2], 6.0, 0.4)
    mean, covariance = dense.posterior(*columns, smoothness, 0.4, False, columns[0])
    summary = spline.summarize(result)
    np.testing.assert_allclose(summary["mean"], mean, atol=1e-8)
    np.testing.assert_allclose(
        summary["upper"], mean + 1.959964 * covariance.diagonal() ** 0.5, 1e-5
    )
    assert summary["edf"] == pytest.approx(covariance.diagonal() @ columns[2] / 0.4**2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "reml", "priors": {"noise": dist.HalfNormal(1.0)}}, "uses no priors"),
        ({"method": "reml", "priors": "paper"}, "uses no priors"),
        ({"method": "gcv"}, "method must be"),
        ({"dtype": "float32"}, "float64"),
        ({"priors": "paper", "prior_only": True}, "improper"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(spline.prepare(X, Y), **options)


def test_data_without_noise_are_interpolated():
    x = np.linspace(0, 1, 60)
    result = fit(spline.prepare(x, np.sin(7 * x)), method="quadrature")
    np.testing.assert_allclose(spline.summarize(result)["mean"], np.sin(7 * x), atol=1e-4)
    assert "almost through every point" in warnings_of(result)


def test_a_short_run_does_not_look_good():
    with pytest.warns(ConvergenceWarning):
        result = spline.fit(spline.prepare(X, Y), draws=20, progress=False)
    assert "NOT CONVERGED" in spline.plot(result).get_title("left")
    plt.close("all")


@pytest.mark.parametrize("method", ["nuts", "quadrature", "reml"])
def test_a_stored_fit_gives_the_same_answers(method, tmp_path):
    dates = np.datetime64("2024-01-01T00") + (X * 640).astype(int)
    result = fit(spline.prepare(dates, Y), method=method)
    save(result, tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert spline.summarize(loaded).equals(spline.summarize(result))
    assert len(spline.plot(loaded, derivative=True, peak=True).figure.axes) == 3
    plt.close("all")


def test_a_fit_in_format_1_still_opens():
    stored = spline.summarize(load(Path(__file__).with_name("format_1.nc")))
    fresh = spline.summarize(fit(spline.prepare(X, Y), method="reml"))
    np.testing.assert_allclose(stored["upper"], fresh["upper"], atol=1e-8)
