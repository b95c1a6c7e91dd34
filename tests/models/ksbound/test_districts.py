"""Clusters of any size, periods and the smooth part."""

import functools
from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

from hedgerow.cli.edit import source
from hedgerow.inference import InputError, load, save
from hedgerow.models import ksbound
from hedgerow.models.ksbound.districts import DistrictLabels, median_of
from hedgerow.models.ksbound.maths.modes import smooth_modes
from hedgerow.models.ksbound.maths.paths import paths_given
from hedgerow.models.ksbound.maths.potts import make_ties, prior_differences
from tests.helpers import assert_mean
from tests.models.ksbound import exact
from tests.models.ksbound.exact import AREAS, ATOMS, EDGES, SIZE, differ, fit

STEP, SCATTER = ATOMS[1] - ATOMS[0], 0.2
NORMAL = stats.norm.pdf(ATOMS, 0, 0.8)
FIXED = {"gaussian": {"noise": 0.4}, "negative-binomial": {"dispersion": 6.0}}
PRIORS = {"level": 0.0, "spread": 0.8, "scatter": SCATTER}
SCATTERED = STEP * stats.norm.pdf(ATOMS, ATOMS[:, None], SCATTER)
LATER = [9.0, 15, 12, 15, 1, np.nan]


def potts(kinds, periods=1):
    """Each partition's prior, from the manual: no area here has over 4 neighbours."""
    every = [[]]
    for _ in range(AREAS):
        every = [[*x, k] for x in every for k in range(max(x, default=-1) + 2)]
    found, costs = {}, 7 / 4 + 3 * np.log(periods) / np.array([2, 2, 2, 2, 1])
    for labels in map(np.array, every):
        parts = frozenset(frozenset(np.flatnonzero(labels == k)) for k in labels)
        found[parts] = special.perm(kinds, len(parts)) * np.exp(
            -costs @ np.not_equal(*labels[EDGES.T])
        )
    return found


def centres(result):
    atoms, labels = (result["posterior"][x].values for x in ("atoms", "labels"))
    return np.take_along_axis(atoms.sum(-1), labels.astype(int), -1)


def long_table(y=(*exact.Y["poisson"], *LATER), **options):
    times, ids = np.divmod(np.arange(len(y)), AREAS)
    table = pd.DataFrame({"id": ids, "t": 2000 + times, "y": y, "e": SIZE[ids]})
    return ksbound.prepare(table, response="y", expected="e", time="t", edges=EDGES, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {}),
        *(pytest.param(x, {}, marks=pytest.mark.long) for x in exact.Y if x != "poisson"),
        pytest.param("poisson", {"dtype": "float32"}, marks=pytest.mark.long),
        pytest.param("poisson", {"chain_method": "vectorized"}, marks=pytest.mark.long),
    ],
)
def test_edges_effects_spread_and_loo_equal_enumeration(family, options):
    likelihood, spreads = SCATTERED @ exact.likelihood(family), np.exp(np.linspace(-2.5, 1.5, 17))
    weights = stats.norm.pdf(np.log(spreads), -0.5, 0.5)

    def sums(likelihood):
        each = [exact.weigh(potts(8), likelihood, stats.norm.pdf(ATOMS, 0, x)) for x in spreads]
        return weights[:, None] * each

    priors = PRIORS | FIXED.get(family, {}) | {"spread": dist.LogNormal(-0.5, 0.5)}
    data = exact.small_map(family, sticks=None)
    result = fit(data, priors=priors, draws=6000, log_likelihood=True, **options)
    edges, effects = exact.answers((each := sums(likelihood)).sum(0))
    assert (result.attrs["sampler"], result.attrs["converged"]) == ("districts", 1)
    assert_mean(differ(result), edges)
    assert_mean(centres(result), effects)
    assert_mean(result["posterior/spread"], spreads @ each[:, 0] / each[:, 0].sum())
    without = sums(np.where(np.arange(AREAS) == 2, 1, likelihood))[:, 0].sum()
    assert_mean(np.exp(-result["log_likelihood/y"].values[..., 2]), without / each[:, 0].sum())


@pytest.mark.slow
def test_two_periods_with_a_gap_equal_enumeration():
    """The trend's step is fixed at 0.4, and how sudden a change is, is free."""
    grid, y = slice(200, -200, 2), np.array([exact.Y["poisson"], LATER])
    means = SIZE * np.exp(ATOMS[:, None, None] + [[-0.2], [0.2]])
    each = np.einsum("ab,bti->tai", SCATTERED, np.where(y >= 0, stats.poisson.pmf(y, means), 1))
    first, second, x = each[0, grid], each[1, grid], ATOMS[grid]
    sizes = special.expit(stats.norm.ppf((np.arange(40) + 0.5) / 40, -1, 1))
    moves = np.mean([special.softmax(-(((x - x[:, None]) / s) ** 2) / 2, 1) for s in sizes], 0)
    prior = special.softmax(-((x / 0.8) ** 2) / 2)[:, None] * moves

    @functools.cache
    def cluster(areas):
        weights = prior * np.outer(*(own[:, list(areas)].prod(1) for own in (first, second)))
        return weights.sum(), weights.sum(0) @ x / weights.sum()

    sums = 0
    for partition, chance in potts(12, 2).items():
        own = {i: areas for areas in partition for i in areas}
        facts = [1, *(own[a] != own[b] for a, b in EDGES), *(cluster(own[i])[1] for i in range(6))]
        sums = sums + chance * np.prod([cluster(k)[0] for k in partition]) * np.array(facts)
    edges, effects = exact.answers(sums)
    priors = PRIORS | {"steps": 0.4, "sudden": dist.Normal(-1.0, 1.0)}
    result = fit(long_table(), priors=priors, draws=5000)
    assert result.attrs["converged"]
    assert_mean(differ(result), edges)
    assert_mean(centres(result), effects)


@pytest.mark.long
@pytest.mark.parametrize("reach", ["any", 1])
def test_a_fit_over_time_is_stored_drawn_and_predicted_from(reach, tmp_path):
    result = fit(long_table(reach=reach, smooth=True), log_likelihood=True)
    save(result, tmp_path / "fit.nc")
    found = ksbound.summarize(loaded := load(tmp_path / "fit.nc"))
    assert found.equals(ksbound.summarize(result))
    np.testing.assert_array_equal(found["observed"], [exact.Y["poisson"], LATER])
    assert result["log_likelihood/y"].shape[2] == 11
    predicted = ksbound.predict(loaded, [1], draws=1000)["predictions/y"]
    assert_mean(predicted, SIZE[1] * found["fitted"].values[:, 1])
    assert [x.get_title("left") for x in ksbound.plot(loaded).figure.axes[:2]] == ["2000", "2001"]
    prior = fit(long_table(reach=reach), prior_only=True)
    assert ksbound.plot(prior).has_data()
    plt.close("all")


@pytest.mark.long
def test_a_district_that_appears_is_placed_and_a_gradient_is_no_boundary():
    data, truth = ksbound.simulate("districts", seed=1, layout="grid", size=10.0, periods=6)
    found = ksbound.summarize(fit(data))
    assert (found["changed"].values != truth["changed"].values).sum() < truth["changed"].sum() / 5
    steps = np.median(np.diff(np.log(truth["fitted"]), axis=0), 1)
    np.testing.assert_allclose(np.diff(found["trend"]), steps, atol=0.15)
    data = ksbound.simulate("smooth", seed=1, layout="grid", size=200.0, smooth=True)[0]
    assert not ksbound.summarize(fit(data))["boundary"].any()


def test_labels_are_drawn_as_their_density_says():
    ties = replace(make_ties(np.array([[0, 1], [1, 2], [0, 2]]), 4, 1), kinds=3)
    labels, every = DistrictLabels(ties), np.indices((3,) * 4).reshape(4, -1).T
    apart = np.not_equal(*every.T[ties.edges.T])
    chances = special.softmax(-7 / 4 * apart.sum(0))
    np.testing.assert_allclose(special.softmax(labels.log_prob(every)), chances, rtol=1e-5)
    drawn = np.asarray(labels.sample(jax.random.key(0), (5000,)))
    counts = np.bincount(np.ravel_multi_index(drawn.T, (3,) * 4), minlength=len(every))
    assert stats.chisquare(counts, 5000 * chances).pvalue > 1e-4
    np.testing.assert_allclose(prior_differences(ties), apart @ chances, atol=0.01)


def test_paths_equal_dense_algebra(x64):
    rng, sums = np.random.default_rng(0), np.tri(4)
    loc, pull, (scale, weight) = *rng.normal(size=(2, 4, 1)), rng.random((2, 4, 1))
    paths = paths_given(loc, scale, weight, pull)
    covariance = np.linalg.inv(sums.T @ (weight * sums) + np.diag(scale[:, 0] ** -2))
    mean = covariance @ (sums.T @ pull + loc / scale**2)
    root = np.vstack([paths.atoms(x[None]) - mean.T for x in np.eye(4)])
    np.testing.assert_allclose(root.T @ root, covariance)
    np.testing.assert_allclose(paths.scores(mean.T + root[:1]), np.eye(4)[:1], atol=1e-12)
    assert paths.log_volume == pytest.approx(np.linalg.slogdet(covariance)[1] / 2)


def test_the_median_over_kinds_is_that_over_areas():
    rng = np.random.default_rng(0)
    values, labels = rng.normal(size=(5, 7)), rng.integers(4, size=21)
    np.testing.assert_allclose(median_of(values, labels), np.median(values[labels], 0), rtol=1e-6)


def test_the_smooth_modes_are_the_graphs_slowest():
    """On a path they are cosines, with variances of one over their eigenvalues."""
    modes = smooth_modes(np.column_stack([np.arange(39), np.arange(1, 40)]), 40)
    waves = np.pi * np.arange(1, modes.shape[1] + 1) / 40
    cosines = np.cos(np.outer(np.arange(40) + 0.5, waves)) / np.sin(waves / 2)
    expected = cosines @ cosines.T
    expected /= np.exp(np.log(expected.diagonal()).mean())
    np.testing.assert_allclose(modes @ modes.T, expected, atol=1e-6)


@pytest.mark.parametrize(
    "names",
    [
        [9, 10],
        ["wave 9", "wave 10"],
        ["1974-78", "1979-84"],
        pd.to_datetime(["2019-12", "2020-01"]),
    ],
)
def test_periods_are_put_in_order_and_gaps_stay(names):
    table = {"id": [*"aabcc"], "t": [names[k] for k in (1, 0, 1, 0, 1)], "y": range(1, 6), "e": 1}
    origin = ksbound.prepare(table, response="y", expected="e", time="t", edges=[["a", "b"]]).origin
    np.testing.assert_array_equal(origin.y, [2, np.nan, 4, 1, 3, 5])
    assert origin.edges.tolist() == [[0, 1], [3, 4], [0, 3], [1, 4], [2, 5]]


def test_a_model_without_a_trend_refuses_periods():
    scope = {}
    exec(source("ksbound").replace("if data.periods == 1:", "if True:"), scope)
    with pytest.raises(InputError, match="site 'trend'"):
        fit(long_table(), model=scope["model"])
