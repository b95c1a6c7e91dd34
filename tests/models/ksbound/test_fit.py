"""Whole fits, as a user makes them."""

from pathlib import Path

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from hedgerow.inference import ConvergenceWarning, InputError, load, save
from hedgerow.inference.results import diagnose, discoveries
from hedgerow.models import ksbound
from hedgerow.models.graphs import adjacency
from hedgerow.models.ksbound.maths.colours import lay_out
from hedgerow.models.ksbound.paper import paper_priors
from hedgerow.models.ksbound.sampler.quantities import quantities
from tests.helpers import assert_mean, warnings_of
from tests.models.ksbound.exact import differ, fit, small_map

REFERENCE = Path(__file__).parents[4] / "shared" / "data" / "ksbound"
DATA, TRUTH = ksbound.simulate("districts", seed=3)
GAPS = [4, 50, 51]


def refit(y=None, x=None, **options):
    """On the same map, so that nothing is compiled again."""
    origin = DATA.origin
    table = {"y": origin.y if y is None else y, "e": origin.size}
    table["x"] = origin.covariates[:, 0] if x is None else x
    data = ksbound.prepare(table, response="y", expected="e", covariates=["x"], edges=origin.edges)
    return fit(data, **options)


@pytest.fixture(scope="module")
def result():
    y = np.where(np.isin(np.arange(100), GAPS), np.nan, DATA.y)
    return refit(y, 5000 + 100 * DATA.covariates[:, 0], log_likelihood=True)


@pytest.mark.core
def test_planted_districts_are_found_in_the_users_units(result):
    found = ksbound.summarize(result)
    assert result.attrs["converged"]
    assert result.attrs["stand_in"] == "none"
    hits = (found["boundary"] & TRUTH["boundary"]).sum()
    assert 2 * hits / (found["boundary"].sum() + TRUTH["boundary"].sum()) > 0.8
    slope = found.sel(coefficient="x")
    assert abs(slope["estimate"] - 0.003) < 4 * slope["estimate_sd"] < 0.002
    assert found["estimate"].sel(coefficient="intercept") == pytest.approx(-15, abs=5)
    assert ((found["lower"] < TRUTH["fitted"]) & (TRUTH["fitted"] < found["upper"])).mean() > 0.85
    width = np.log(found["upper"] / found["lower"]).values
    assert width[GAPS].min() > np.median(width)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["auto", "untruncated"])
def test_a_flat_map_has_no_boundaries(sampler):
    y = np.random.default_rng(0).poisson(DATA.size * np.exp(0.3 * DATA.covariates[:, 0]))
    assert ksbound.summarize(refit(y, sampler=sampler))["p_jump"].max() < 0.2


def test_pointwise_likelihoods_and_predictions(result):
    kept = np.delete(np.arange(100), GAPS)
    mean = DATA.size * result["posterior"]["fitted"].values
    expected = stats.poisson.logpmf(DATA.y, mean)[..., kept]
    found = result["log_likelihood"]["y"].values  # `test_checks` has its exact values
    assert found.shape == expected.shape
    assert expected.mean() - 2 < found.mean() < expected.mean()  # to predict is harder than to fit
    assert list(result["log_likelihood"]["observed_area"].values) == list(map(str, kept))
    with pytest.warns(UserWarning, match="Pareto"):
        assert arviz_stats.loo(result).elpd < expected.mean((0, 1)).sum()
    predicted = ksbound.predict(result, [50, "3"], draws=1000)["predictions/y"]
    assert_mean(predicted, mean.mean((0, 1))[[50, 3]])
    assert ksbound.predict(result)["posterior_predictive/y"].shape[2] == 97
    with pytest.raises(InputError, match="lacks id 'nowhere'"):
        ksbound.predict(result, ["nowhere"])


def test_a_stored_fit_needs_nothing_else(result, tmp_path):
    save(result, tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert ksbound.summarize(loaded, jump=0.2).equals(ksbound.summarize(result, jump=0.2))
    listed = int(ksbound.summarize(result)["boundary"].sum())
    assert len(ksbound.plot(loaded).collections[-1].get_segments()) == listed
    plt.close("all")


def test_a_fit_in_format_1_still_opens():
    stored = load(Path(__file__).with_name("format_1.nc"))
    found = ksbound.summarize(stored)
    np.testing.assert_allclose(
        found["p_differ"], differ(stored, stored["scene/edges"].values).mean((0, 1))
    )
    assert list(found["id_a"].values[:2]) == ["00", "00"]
    assert len(ksbound.plot(stored).collections[0].get_paths()) == 9
    assert ksbound.predict(stored)["predictions/y"].shape[2] == 9
    plt.close("all")


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="Not converged"):
        short = ksbound.fit(DATA, draws=40, warmup=40, progress=False)
    assert ksbound.plot(short).get_title("left").startswith("NOT CONVERGED")
    plt.close("all")


def test_one_stuck_edge_among_thousands_fails_the_fit():
    rng, edges = np.random.default_rng(0), np.arange(4000).reshape(-1, 2)
    sites = {"labels": rng.integers(2, size=(4, 500, 4000)), "level": rng.normal(size=(4, 500))}
    assert diagnose(quantities(edges, ("labels",), 0.4, sites), ["level"], None).mixed
    sites["labels"][0, :, 1234] = sites["labels"][0, :, 1235]
    found = diagnose(quantities(edges, ("labels",), 0.4, sites), ["level"], None)
    assert (found.mixed, found.worst) == (False, "p_differ")


@pytest.mark.long
def test_the_prior_alone_has_the_stated_edge_probabilities():
    prior = fit(small_map(), prior_only=True, priors={"concentration": dist.Gamma(2, 1)})
    found = ksbound.summarize(prior)
    assert_mean(differ(prior), found["p_differ_prior"].values)


@pytest.mark.long
def test_the_papers_prior_and_too_few_sticks_are_warned_of():
    assert "known to freeze" in warnings_of(fit(small_map(), priors="paper", prior_only=True))
    few = fit(small_map(sticks=3), sampler="truncated", draws=200)
    assert few.attrs["truncation_bound"] > 0.05
    assert "With 3 sticks" in warnings_of(few)


def test_the_list_keeps_its_false_discovery_rate():
    chances = np.array([0.7, 1, 0.99, 0.2, 0.9, 0.7, 1])
    assert np.flatnonzero(discoveries(chances, 0.05)).tolist() == [1, 2, 4, 6]
    assert discoveries(chances, 0.1).sum() == 4  # the two at 0.7 come together or not at all
    assert discoveries(chances, 0.5).sum() == 6
    assert not discoveries(np.array([0.9, 0.3]), 0.05).any()


def test_rows_of_one_colour_are_five_steps_apart():
    from scipy.sparse.csgraph import shortest_path

    data = ksbound.simulate("flat", areas=400)[0]
    near = adjacency(data.origin.edges, 400, loops=True)
    layout, steps = lay_out(data.graph.members, near), shortest_path(near, unweighted=True)
    for area, row in zip(layout.area, layout.row, strict=True):
        area, row = area[area < 400], row[area < 400]
        assert steps[np.ix_(area, area)][row[:, None] != row].min(initial=9) >= 3
    assert np.bincount(layout.area.ravel())[:400].tolist() == near.sum(1).tolist()


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs the reference results")
@pytest.mark.parametrize("sampler", ["truncated", "untruncated"])
@pytest.mark.long
def test_north_carolina_against_an_independent_sampler(sampler):
    areas, edges, theirs, rates, parameters = (
        pd.read_csv(REFERENCE / f"{name}.csv")
        for name in (
            "areas",
            "edges",
            *(f"independent_{x}" for x in ("boundaries", "fitted", "parameters")),
        )
    )
    data = ksbound.prepare(
        areas, response="y", id="area", edges=edges, expected="expected", covariates=["x1"]
    )
    priors = paper_priors(data) | {"concentration": dist.Gamma(10, 10)}
    result = fit(data, priors=priors, sampler=sampler, draws=5000)
    posterior, means = result["posterior"], parameters.set_index("parameter")["mean"]
    assert_mean(
        differ(result, edges.values), (theirs["p_chain1"] + theirs["p_chain2"]).values / 2, 5.5
    )
    assert_mean(posterior["fitted"], rates["rate_mean"].values, 5.5)
    assert_mean(posterior["slopes"], means["beta1"])
    assert_mean(posterior["concentration"], means["alpha"])
    assert_mean(posterior["spread"] ** 2, means["sigma2_theta"])
