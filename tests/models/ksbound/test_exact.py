"""Both samplers against enumeration."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from hedgerow.models import ksbound
from hedgerow.models.graphs import adjacency
from hedgerow.models.ksbound.maths.graph import Pairs, make_graph
from hedgerow.models.ksbound.sampler import problems
from hedgerow.models.ksbound.sampler.focus import Lens
from hedgerow.models.ksbound.sticks import StickLabels
from tests.helpers import assert_mean
from tests.models.ksbound import exact
from tests.models.ksbound.exact import ATOMS, EDGES, beta_moments, differ, fit, partitions

pytestmark = pytest.mark.slow

FIXED = {"gaussian": {"noise": 0.4}, "negative-binomial": {"dispersion": 6.0}}
NORMAL = stats.norm.pdf(ATOMS, 0, 0.8)


@pytest.mark.parametrize(
    "family", [x if x == "poisson" else pytest.param(x, marks=pytest.mark.long) for x in exact.Y]
)
@pytest.mark.parametrize(("sampler", "sticks"), [("truncated", 8), ("untruncated", None)])
def test_edges_effects_and_concentration(family, sampler, sticks):
    """Eight sticks are few enough for the truncation to show. The concentration is free."""
    grid = np.exp(np.linspace(-6, 2.5, 30))
    each = np.array(
        [
            exact.weigh(
                partitions(beta_moments(1, x), sticks=sticks), exact.likelihood(family), NORMAL
            )
            for x in grid
        ]
    )
    each *= (stats.gamma.pdf(grid, 2, scale=1 / 3) * grid)[:, None]
    edges, effects = exact.answers(each.sum(0))

    priors = {"level": 0.0, "spread": 0.8, "concentration": dist.Gamma(2.0, 3.0)}
    data = exact.small_map(family, sticks=8)
    result = fit(data, sampler=sampler, priors=priors | FIXED.get(family, {}), draws=12_000)
    assert result.attrs["sampler"] == sampler
    assert result.attrs["corrected"] == "{}"
    assert result.attrs["converged"]
    assert_mean(differ(result), edges)
    assert_mean(result["posterior"]["effect"], effects)
    assert_mean(result["posterior"]["concentration"], grid @ each[:, 0] / each[:, 0].sum())
    np.testing.assert_allclose(ksbound.summarize(result)["p_differ"], differ(result).mean((0, 1)))


@pytest.mark.parametrize(
    ("sampler", "family", "options"),
    [
        ("truncated", "poisson", {"chain_method": "vectorized"}),
        ("truncated", "poisson", {"dtype": "float32"}),
        ("untruncated", "gaussian", {"chain_method": "parallel"}),
    ],
)
@pytest.mark.long
def test_a_free_level_and_spread_under_vmap_and_in_float32(sampler, family, options):
    prior = partitions(
        beta_moments(1, 0.3), sticks=exact.STICKS if sampler == "truncated" else None
    )
    levels, spreads = np.linspace(-2, 2, 21), np.exp(np.linspace(-2.5, 1.5, 17))
    each = np.array(
        [
            [
                exact.weigh(
                    prior, exact.likelihood(family, level), stats.norm.pdf(ATOMS, 0, spread)
                )
                * stats.norm.pdf(level, 0, 0.5)
                * stats.norm.pdf(np.log(spread), -0.5, 0.5)
                for spread in spreads
            ]
            for level in levels
        ]
    )
    priors = {
        "level": dist.Normal(0, 0.5),
        "spread": dist.LogNormal(-0.5, 0.5),
        "concentration": 0.3,
    }
    priors |= FIXED.get(family, {})
    result = fit(exact.small_map(family), sampler=sampler, priors=priors, draws=5000, **options)
    share = each[..., 0] / each[..., 0].sum()
    assert_mean(differ(result), exact.answers(each.sum((0, 1)))[0])
    assert_mean(result["posterior"]["level"], levels @ share.sum(1))
    assert_mean(result["posterior"]["spread"], spreads @ share.sum(0))
    assert result.attrs["corrected"] == "{}"


def test_labels_are_drawn_as_their_density_says(x64):
    graph = make_graph(np.array([[0, 1], [1, 2]]), 4, sticks=3)
    labels = StickLabels(graph, np.array([0.3, 0.6, 0.5]), np.array([0, 1, 2]))
    every = np.indices((7,) * 4).reshape(4, -1).T
    chances = np.exp(labels.log_prob(every))
    assert chances.sum() == pytest.approx(1)
    assert np.exp(labels.log_prob(np.array([0, 1, 2, 6]))) == pytest.approx(
        0.3 * (0.7 * 0.6) * (0.4 * 0.5)
    )
    drawn = np.asarray(labels.sample(jax.random.key(0), (20_000,)))
    counts = np.bincount(np.ravel_multi_index(drawn.T, (7,) * 4), minlength=len(every))
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], 20_000 * chances[chances > 0]).pvalue > 1e-4


@pytest.mark.parametrize("alpha", [0.2, 2.0])
def test_the_closed_forms_of_the_prior(alpha):
    near, whole = adjacency(EDGES, exact.AREAS, loops=True), partitions(beta_moments(1, alpha))
    flat = exact.weigh(whole, np.ones((len(ATOMS), exact.AREAS)), NORMAL)
    np.testing.assert_allclose(1 - Pairs(near, EDGES).same_label(alpha), exact.answers(flat)[0])
    for sticks in (4, 12):
        cut = partitions(beta_moments(1, alpha), sticks=sticks)
        distance = sum(abs(chance - cut.get(own, 0)) for own, chance in whole.items()) / 2
        assert distance < Pairs(near).bound(sticks, alpha) < 4 * distance
    needed = Pairs(near).sticks_needed(alpha)
    assert Pairs(near).bound(needed, alpha) <= 0.01 < Pairs(near).bound(needed - 1, alpha)


@pytest.mark.long
def test_extra_visits_to_slow_patches_keep_the_posterior(monkeypatch):
    class Always(Lens):
        def __init__(self, *layout):
            super().__init__(*layout)
            self.update(np.array([200.0, 0, 0, 0, 0, 200]), 1)
            assert self.focus.passes > 3

    monkeypatch.setattr(problems, "LEAST_AREAS", 0)
    monkeypatch.setattr(problems, "Lens", Always)
    priors = {"level": 0.0, "spread": 2.0, "concentration": dist.Gamma(1e6, 1e6 / 0.2)}
    y = np.array([0.0, 0, 1, 9, 0, 0])  # so that the guide is poor, and the correction matters
    result = fit(exact.small_map(y=y), sampler="untruncated", priors=priors, draws=2500)
    likelihood = stats.poisson.pmf(y, exact.SIZE * np.exp(ATOMS[:, None]))
    sums = exact.weigh(partitions(beta_moments(1, 0.2)), likelihood, stats.norm.pdf(ATOMS, 0, 2))
    edges, effects = exact.answers(sums)
    assert result.attrs["corrected"] == "{}"
    assert_mean(differ(result), edges)
    assert_mean(result["posterior"]["effect"], effects)


@pytest.mark.long
def test_a_gaussian_noise_with_a_bounded_prior():
    """Its log precision is far from linear in the sampler's coordinate."""
    noises, prior = 0.05 + (np.arange(40) + 0.5) / 40, partitions(beta_moments(1, 0.5))
    each = np.array(
        [exact.weigh(prior, exact.likelihood("gaussian", 0, x), NORMAL) for x in noises]
    )
    priors = {"level": 0.0, "spread": 0.8, "concentration": 0.5, "noise": dist.Uniform(0.05, 1.05)}
    result = fit(exact.small_map("gaussian"), priors=priors, draws=8000)
    assert result.attrs["sampler"] == "untruncated"
    assert_mean(differ(result), exact.answers(each.sum(0))[0])
    assert_mean(result["posterior"]["noise"], noises @ each[:, 0] / each[:, 0].sum())
