"""Sums of terms, and a smoothness that varies."""

import json
from pathlib import Path

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.interpolate import CubicSpline, RBFInterpolator

from experiments.spline_additive import simulated, three_smooths
from hedgerow.cli.model_file import load_model
from hedgerow.inference import InputError, load, save
from hedgerow.inference.results import messages
from hedgerow.models import spline
from hedgerow.models.spline.additive.chain import Autocorrelated, Chain
from hedgerow.models.spline.additive.smoothing import Gaussians
from hedgerow.models.spline.curve import SmoothCurve
from hedgerow.models.spline.layout import fitted
from hedgerow.models.spline.sampler import screening
from hedgerow.models.spline.sampler.whitening import anchor

RNG = np.random.default_rng(0)
A, B, NOISE = RNG.random(90), RNG.random(90), RNG.normal(size=90)
KIND = np.array(["p", "q", "r"] * 30)
Y = np.sin(5 * A) + B**2 + (KIND == "q") + 0.3 * NOISE
REFERENCES = Path(__file__).parents[4] / "shared" / "data" / "spline"


def fit(data, **options):
    return spline.fit(data, progress=False, **options)


def design(data):
    return data.basis.splines @ data.basis.shapes


def test_a_season_repeats_and_its_coefficients_square_to_its_bending():
    term = spline.prepare(36 * A, Y, period=12).basis.terms[1]
    fine, own = np.linspace(0, 1, 3001), RNG.normal(size=term.width)
    values = term.splines(fine[:, None]) @ term.of_splines(own)
    assert values[0] == pytest.approx(values[-1], abs=1e-12)
    bends = CubicSpline(fine, np.append(values[:-1], values[0]), bc_type="periodic")(fine, 2)
    assert np.mean(bends**2) == pytest.approx(own @ own, rel=0.02)


def test_a_surface_of_full_rank_is_scipys_thin_plate():
    points = np.column_stack([A, 2 * B])[:25]
    y = np.sin(4 * points[:, 0]) * points[:, 1] + 0.1 * NOISE[:25]
    data = spline.prepare(None, y, surface=points, noise="plain")
    x, bends = design(data), data.basis.owners >= 0
    new = data.basis.places[:-1] / 2 + data.basis.places[1:] / 2
    exact = np.linalg.solve(x.T @ x + np.diag(1e-12 * bends), x.T @ y)
    term = data.basis.terms[1]
    ours = exact[0] + term.splines(new) @ term.of_splines(exact[1:])
    theirs = RBFInterpolator(points, y)(points[:-1] / 2 + points[1:] / 2)
    np.testing.assert_allclose(ours, theirs, atol=0.015 * np.ptp(y))


@pytest.mark.parametrize("smoothness", ["constant", "varying"])
def test_the_samplers_coordinates_whiten_a_gaussian(smoothness, x64):
    data = spline.prepare({"a": A, "b": B}, Y, by=KIND, smoothness=smoothness, noise="plain")
    seen, size = Gaussians.of(data.basis, np.full(90, 9.0), 9 * Y), data.basis.size
    prior = SmoothCurve(data, 0.01)
    own = anchor(data.basis, seen, np.asarray(prior.scales), 1.0)
    colour, z = own.transform(prior), RNG.normal(size=size)
    root, precision = jax.jacrev(colour)(z), seen.gram + np.diag(prior.scales**-2)
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(size), atol=1e-6)
    np.testing.assert_allclose(precision @ colour(0 * z), seen.pull, atol=1e-6)

    def moved(logs):
        colour = own.transform(SmoothCurve(data, jnp.exp(logs[1:]), information=logs[0]))
        return colour, colour(z) @ z + colour.log_abs_det_jacobian(z, None)

    logs = RNG.uniform(0.5, 2, 7)
    colour = moved(logs)[0]
    np.testing.assert_allclose(colour.inv(colour(z)), z, atol=1e-6)
    volume = np.linalg.slogdet(jax.jacrev(colour)(z))[1]
    assert colour.log_abs_det_jacobian(z, None) == pytest.approx(volume)
    steps = [(moved(logs + x)[1] - moved(logs - x)[1]) / 2e-5 for x in 1e-5 * np.eye(7)]
    np.testing.assert_allclose(jax.grad(lambda x: moved(x)[1])(logs), steps, rtol=1e-4)


def test_autocorrelated_noise_is_the_dense_normal(x64):
    places, sd = np.column_stack([A, KIND == "p"])[:12], 0.5 + B[:12]
    chain = Chain.along(places, (0, 1), 0.2, 0.0)
    kept = 0.6 ** (np.abs(A[:12, None] - A[:12]) / 0.2) * (places[:, 1:] == places[:, 1])
    noise, covariance = Autocorrelated(dist.Normal(B[:12], sd), chain, 0.6), kept * np.outer(sd, sd)
    expected = stats.multivariate_normal(B[:12], covariance).logpdf(Y[:12])
    assert noise.log_prob(Y[:12]).sum() == pytest.approx(expected)
    drawn = noise.sample(jax.random.key(0), (40_000,))
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.05)
    links = chain.links(0.6, sd).toarray()
    np.testing.assert_allclose(links @ covariance @ links.T, np.diag(sd**2), atol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": {"a": A, "b": 3 - 2 * A}}, "'a' and 'b' cannot be told apart"),
        ({"x": {"a": A, "b": np.log(A)}}, "'a' and 'b' cannot be told apart"),
        ({"covariates": {"b": B, "c": A + B}}, "'x', 'b' and 'c' cannot be told apart"),
        ({"covariates": {"k": KIND}, "by": KIND}, "'k' and 'by' cannot be told apart"),
        ({"covariates": {"x": B}}, "'x' is given both as x and as covariates"),
        ({"covariates": {"b": 0 * B}}, "'b' is constant"),
        ({"covariates": ["b", "c"]}, "not by name"),
        ({"covariates": {"b": B[:9]}}, "equally long"),
        ({"by": KIND, "y": np.where(KIND == "q", np.nan, Y)}, "no row of 'q' can be fitted"),
        ({"by": np.where(np.arange(90) < 2, "few", KIND)}, "has 2 where 'by' is 'few'"),
        ({"by": ["p"] * 90}, "two or more categories"),
        ({"x": {"a": A, "b": B.round()}}, "'b' needs 3 distinct places.*covariate"),
        ({"surface": {"b": B}}, "two columns"),
        ({"period": {"month": 12}}, "'month', which is not a column of x"),
        ({"period": 0}, "positive number"),
        ({"x": None, "covariates": {"b": B}}, "no smooth"),
        ({"by": KIND, "ends": "pinned"}, "needs one x"),
        ({"covariates": {"b": B}, "y": A + B}, "give y exactly"),
        (
            {"by": KIND, "family": "poisson", "y": np.append([np.nan, 1, -1], np.arange(87))},
            "whole counts from 0 up, but row 3 ",
        ),
        (
            {"by": KIND, "trials": 5, "y": np.append([np.nan, 1, 2, 6], np.arange(86) % 5)},
            "exceed its trials.*row 4 ",
        ),
    ],
)
def test_bad_terms_are_refused_by_name(given, message):
    with pytest.raises(InputError, match=message):
        spline.prepare(**{"x": A, "y": Y} | given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": B > 0.4, "covariates": {"b": B}}, "split from the failures by 'b'"),
        ({"y": A > B, "covariates": {"b": B}}, "split from the failures by 'x' and 'b'"),
        ({"y": (NOISE > 0) | (KIND == "r"), "by": KIND}, "where 'by' is 'r', all outcomes"),
        ({"y": np.arange(90) % 7 * (KIND != "p"), "by": KIND, "exposure": 1}, "'p', every count"),
        ({"x": {"a": A, "b": A + 0.003 * B}}, "'a' and 'b' can hardly be told apart"),
    ],
)
def test_what_the_data_cannot_fix_is_named(given, message):
    (warning,) = spline.prepare(**{"x": A, "y": Y} | given).origin.warnings
    assert message in warning
    assert not spline.prepare({"a": A, "b": B}, NOISE > 0, by=KIND).origin.warnings


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("gaussian", None),
        ("a surface", None),
        ("groups", None),
        ("poisson", "counts"),
        ("negative binomial", "overdispersion"),
        ("wild points", "outliers"),
        ("uneven noise", "spread"),
        ("correlated noise", "correlation"),
    ],
)
def test_the_noise_follows_the_data(name, term):
    each = [spline.prepare(**simulated(name, seed)[0]).terms for seed in range(6)]
    assert sum(term in x if term else not x for x in each) >= 5


def test_a_table_sorted_by_y_has_no_correlation_and_a_panel_has():
    rng, day = np.random.default_rng(1), np.tile(np.arange(100), 3)
    kind, y = np.repeat([*"pqr"], 100), np.sin(day / 30) + rng.normal(size=300)
    order = np.argsort(y)
    assert not spline.prepare(day[order] // 10, y[order], by=kind[order]).terms
    y = np.sin(day / 30) + signal.lfilter([1], [1, -0.6], rng.normal(size=300))
    found = spline.prepare(day[order], y[order], covariates={"kind": kind[order]})
    assert found.correlation == pytest.approx(0.6, abs=0.2)


@pytest.mark.parametrize("size", [200, 6000])
def test_a_category_with_one_outcome_leaves_the_noises_terms(size):
    rng = np.random.default_rng(0)
    y = rng.binomial(
        20, stats.logistic.cdf(signal.lfilter([0.6], [1, -0.8], rng.normal(size=size)))
    )
    kind, y[:3] = np.where(np.arange(size) < 3, "rare", "usual"), 0
    data = spline.prepare(np.arange(size), y, trials=20, covariates={"kind": kind})
    assert "Complete separation" in data.origin.warnings[0]
    assert data.worth < 0.5


def test_the_smoothness_varies_only_where_the_curve_calls_for_it():
    def share(case):
        each = (spline.simulate(case, seed=seed)[0] for seed in range(12))
        return np.mean([data.varying_pace is not None for data in each])

    assert share("sine") <= 0.1 < 0.6 < share("peak")


def test_an_earlier_program_is_refused_for_terms_that_it_would_ignore():
    model = load_model(f"{Path(__file__).parents[2]}/released/spline.py", spline.__name__)
    with pytest.raises(InputError, match="would leave out the terms"):
        fit(spline.prepare({"a": A, "b": B}, Y), model=model)


@pytest.mark.slow
def test_a_doppler_curve_gains_from_a_smoothness_that_varies():
    data, truth = spline.simulate("doppler", size=1000)
    result, even = fit(data), fit(spline.prepare(truth["x"], data.y, noise="plain"))
    assert "smoothness varies" in result.attrs["notes"]
    assert spline.score(result, truth)["rmse"] < 0.7 * spline.score(even, truth)["rmse"]


@pytest.mark.slow
def test_at_fixed_scales_the_posterior_is_the_closed_form(tmp_path):
    data = spline.prepare(A, Y, covariates={"b": 10 * B}, by=KIND, noise="plain")
    priors = {"noise": 0.3, "roughness": 3.0}
    save(fit(data, priors=priors, log_likelihood=True), tmp_path / "fit.nc")
    result = load(tmp_path / "fit.nc")
    x = fitted(result).curve.basis
    scales = np.where(x.owners < 0, 10 * Y.std(), 8 * 9 * 0.3 / 90**0.5)
    x = x.splines @ x.shapes
    prior = x * scales**2 @ x.T
    gain = np.linalg.solve(prior + 0.09 * np.eye(90), prior)
    mean, sd = Y.mean() + gain @ (Y - Y.mean()), 0.3 * np.sqrt(np.diag(gain))
    found = spline.summarize(result, derivative=True, peak=True)
    assert (np.abs(found["mean"] - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1)
    assert found["edf"] == pytest.approx(np.trace(gain), rel=0.01)
    left = stats.norm(0, 0.3 / np.sqrt(1 - np.diag(gain))).logpdf((Y - mean) / (1 - np.diag(gain)))
    assert arviz_stats.loo(result).elpd == pytest.approx(left.sum(), abs=2)

    at = {"x": [0.3, 0.3, 0.3, 0.3001], "b": [2, 3, 2, 2], "by": ["p", "p", "q", "p"]}
    new, terms = spline.summarize(result, at=at, derivative=True), spline.terms(result, grid=1001)
    steps = new["mean"].values[1:] - new["mean"].values[0]
    difference = terms.query("group == 'q' and minus == 'p'").astype({"x": float})
    assert steps[0] == pytest.approx(found["effect"].sel(covariate="b").item())
    assert steps[1] == pytest.approx(np.interp(0.3, difference["x"], difference["mean"]), abs=0.01)
    assert steps[2] / 1e-4 == pytest.approx(new["derivative"].values[0], abs=0.01)
    drawn = spline.predict(result, at)["predictions"]
    assert (drawn["y"] - drawn["curve"]).std() == pytest.approx(0.3, rel=0.05)
    with pytest.raises(InputError, match="'s', which was not fitted"):
        spline.predict(result, at | {"by": "s"})
    with pytest.raises(InputError, match="lacks 'b' and 'by'"):
        spline.predict(result, {"x": [0.5]})


@pytest.mark.slow
def test_among_many_rows_the_quadratic_leaves_the_posterior_as_it_is(monkeypatch):
    x, truth = three_smooths(12_000, rng := np.random.default_rng(0))
    mean = np.exp(truth / 6)
    data = spline.prepare(x, rng.negative_binomial(4, 4 / (4 + mean)), smoothness="constant")
    quick = fit(data)
    assert json.loads(quick.attrs["settings"])["warmup"] < screening.PLAN.warmup
    monkeypatch.setattr(screening, "_LEAST_POINTS", np.inf)
    exact = fit(data, draws=300)
    for name in "roughness", "dispersion":
        a, b = (np.log(x[f"posterior/{name}"].values) for x in (quick, exact))
        assert (np.abs(a.mean((0, 1)) - b.mean((0, 1))) < 0.25 * b.std((0, 1))).all()
        np.testing.assert_allclose(a.std((0, 1)), b.std((0, 1)), rtol=0.2)
    whole = spline.summarize(quick, derivative=True).isel(row=slice(200))
    drawn = spline.summarize(exact, at=pd.DataFrame(x)[:200], derivative=True)
    for name, sd in ("mean", "sd"), ("upper", "sd"), ("derivative", "derivative_sd"):
        assert np.std((whole[name] - drawn[name]) / drawn[sd]) < 0.15
        np.testing.assert_allclose(whole[sd], drawn[sd], rtol=0.15)


_CALLS = {
    "discoveries": lambda t: spline.prepare(t["year"], t["count"]),
    "menarche": lambda t: spline.prepare(t["age"], t["reached"], trials=t["total"]),
    "airquality": lambda t: spline.prepare(t[["sun", "wind", "temp"]], t["log_ozone"]),
    "nottem": lambda t: spline.prepare(t[["time", "month"]], t["temp"], period={"month": 12}),
    "uptake": lambda t: spline.prepare(t["conc"], t["uptake"], by=t["origin"]),
    "topo": lambda t: spline.prepare(None, t["z"], surface=t[["x", "y"]]),
}


@pytest.mark.slow
@pytest.mark.skipif(not REFERENCES.is_dir(), reason="mgcv's numbers are not at hand")
@pytest.mark.parametrize("name", _CALLS)
def test_the_linear_predictor_is_near_mgcvs(name):
    table, theirs = (pd.read_csv(REFERENCES / f"{name}{end}.csv") for end in ("", "_gam_fit"))
    curve = fitted(result := fit(_CALLS[name](table))).curve
    ours = curve.marginals(curve.basis.places, 0.95, False)["curve"]
    error = np.sqrt(np.mean(((ours.mean - theirs["link"]) / theirs["se"]) ** 2))
    assert not messages(result)
    assert error < 0.5
    assert 0.8 < np.median(ours.sd / theirs["se"]) < 1.5


def test_a_long_table_of_alternating_groups_is_judged_on_both():
    rng = np.random.default_rng(0)
    x, wild = np.linspace(0, 1, 5000).repeat(2), np.tile([False, True], 5000)
    y = rng.poisson(4 * np.where(wild, rng.gamma(1.0, size=len(x)), 1))
    assert spline.prepare(x, y, by=np.where(wild, "b", "a")).family == "negative-binomial"
