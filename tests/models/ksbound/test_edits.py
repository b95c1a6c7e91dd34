"""An edited model is fitted as it is written, or refused."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from experiments.edits import edited as copied
from hedgerow.inference import InputError
from hedgerow.models import ksbound
from hedgerow.models.ksbound import program
from hedgerow.models.ksbound.sticks import StickLabels
from tests.helpers import assert_mean, warnings_of
from tests.models.ksbound import exact
from tests.models.ksbound.exact import ATOMS, assert_left_out, beta_moments, differ, fit, partitions

pytestmark = pytest.mark.slow

STICKS, WEIGHTS = 10, np.array([0.4, 0.05, 0.05, 0.05, 0.4, 0.05])
POISSON, NORMAL = exact.likelihood("poisson"), stats.norm.pdf(ATOMS, 0, 0.8)
DATA = exact.small_map(sticks=STICKS)


def edited(sticks=None, shrink=None, knots=None, atoms=None, then=lambda effect: effect, y=None):
    """All but one site are renamed or fixed. That one leaves NUTS something to do."""

    def model(data):
        numpyro.sample("idle", dist.Normal())
        v = numpyro.sample("v", (sticks or dist.Beta(1.0, 0.7)).expand([STICKS]))
        psi = numpyro.sample("psi", (knots or dist.DiscreteUniform(0, 5)).expand([STICKS]))
        theta = numpyro.sample("theta", atoms or dist.Normal(0, 0.8).expand([STICKS + 6]))
        labels = numpyro.sample("labels", StickLabels(data.graph, shrink * v if shrink else v, psi))
        effect = then(numpyro.deterministic("effect", theta[labels]))
        mean = data.size * numpyro.deterministic("fitted", jnp.exp(effect))
        numpyro.sample("count", y(mean) if y else dist.Poisson(mean), obs=data.y)

    return model


def check(result, prior, likelihood=POISSON, atoms=NORMAL):
    edges, effects = exact.answers(exact.weigh(prior, likelihood, atoms))
    assert result.attrs["converged"]
    assert_mean(differ(result), edges)
    assert_mean(result["posterior"]["effect"], effects)
    return edges


def moments_of(values, density):
    return lambda a, b: np.average(values**a * (1 - values) ** b, weights=density)


@pytest.mark.long
def test_heavy_tails_other_sticks_and_weighted_knots_keep_their_moves():
    model = edited(
        sticks=dist.Beta(0.6, 1.1),
        knots=dist.Categorical(WEIGHTS),
        atoms=dist.StudentT(3.0, 0.2, 0.5).expand([STICKS + 6]),
        y=lambda mean: dist.StudentT(4.0, mean, 2.0),
    )
    result = fit(DATA, model=model, draws=8000, log_likelihood=True)
    prior = partitions(beta_moments(0.6, 1.1), WEIGHTS, STICKS)
    likelihood = stats.t.pdf(DATA.y, 4, exact.SIZE * np.exp(ATOMS[:, None]), 2)
    check(result, prior, likelihood, stats.t.pdf(ATOMS, 3, 0.2, 0.5))
    assert result.attrs["corrected"] == "{}"
    assert "NUTS" not in result.attrs["notes"]
    flat = exact.answers(exact.weigh(prior, np.ones_like(POISSON), NORMAL))[0]
    np.testing.assert_allclose(ksbound.summarize(result)["p_differ_prior"], flat, atol=0.035)
    assert_left_out(result, "count", [prior], likelihood, stats.t.pdf(ATOMS, 3, 0.2, 0.5))
    with pytest.raises(InputError, match="edited model"):
        ksbound.predict(result)
    assert (ksbound.predict(result, model=model)["predictions/y"].values % 1 != 0).all()


@pytest.mark.long
def test_pitman_yor_sticks(monkeypatch):
    """Each stick has a prior of its own, so their order matters. Whole sticks move too."""
    monkeypatch.setattr("hedgerow.models.ksbound.sampler.problems._STRONG", 0.0)
    second = 0.2 + 0.4 * np.arange(1, STICKS + 1)
    model = edited(sticks=dist.Beta(0.6, second), knots=dist.Categorical(WEIGHTS))
    rng, count = np.random.default_rng(0), 400_000
    labels = np.tile(STICKS + np.arange(6), (count, 1))
    near = np.array([[i in own for i in range(6)] for own in exact.NEAR])
    for j in range(STICKS):
        takes = near[rng.choice(6, count, p=WEIGHTS)] & (labels >= STICKS)
        labels[takes & (rng.random((count, 6)) < rng.beta(0.6, second[j], (count, 1)))] = j
    firsts, counts = np.unique(
        (labels[:, :, None] == labels[:, None]).argmax(2), axis=0, return_counts=True
    )
    prior = {
        frozenset(frozenset(np.flatnonzero(own == x)) for x in own): times
        for own, times in zip(firsts, counts, strict=True)
    }
    result = fit(DATA, model=model, draws=5000)
    check(result, prior)
    assert result.attrs["corrected"] == "{}"


@pytest.mark.long
def test_rescaled_kumaraswamy_sticks_and_joint_atoms_go_to_nuts():
    atoms = dist.MultivariateNormal(jnp.zeros(STICKS + 6), 0.64 * jnp.eye(STICKS + 6))
    result = fit(DATA, model=edited(dist.Kumaraswamy(2.0, 1.5), 0.9, atoms=atoms), draws=5000)
    v = (np.arange(2000) + 0.5) / 2000
    check(result, partitions(moments_of(0.9 * v, v * (1 - v**2) ** 0.5), sticks=STICKS))
    assert "sticks and atoms have no exact draws" in result.attrs["notes"]


@pytest.mark.long
def test_rescaled_sticks_alone_go_to_nuts():
    result = fit(DATA, model=edited(dist.Beta(2.0, 2.0), 0.8), draws=4000)
    v = (np.arange(2000) + 0.5) / 2000
    check(result, partitions(moments_of(0.8 * v, v * (1 - v)), sticks=STICKS))
    assert "The sticks have no exact draws" in result.attrs["notes"]


def test_a_penalty_in_the_tails_is_corrected_and_reported():
    def penalised(effect):
        numpyro.factor("penalty", -8 * jnp.maximum(effect - 0.9, 0).sum())
        return effect

    result = fit(DATA, model=edited(then=penalised), draws=15_000)
    prior = partitions(beta_moments(1, 0.7), sticks=STICKS)
    check(result, prior, POISSON * np.exp(-8 * np.maximum(ATOMS - 0.9, 0))[:, None])
    with pytest.raises(AssertionError):
        check(result, prior)
    assert 0 < json.loads(result.attrs["corrected"])["labels"] < 0.6
    assert "corrected against the model's density" in warnings_of(result)
    with pytest.raises(InputError, match="'penalty' depends on the clusters"):
        fit(DATA, model=edited(then=penalised), sampler="untruncated")


@pytest.mark.long
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_effects_that_sum_to_zero_match_importance_sampling(level, monkeypatch):
    """A level of that prior sd takes up their shift. Without one, a few areas move at a time."""
    monkeypatch.setattr("hedgerow.models.ksbound.sampler.problems._STRONG", 0.0)
    priors = {"level": dist.Normal(0, level) if level else 0.0, "spread": 0.8}
    priors["concentration"] = 0.7 if level else dist.Uniform(0.699, 0.701)
    model = copied("ksbound", "effects that sum to zero")
    result = fit(DATA, model=model, priors=priors, draws=4000 if level else 10_000)
    rng, sums = np.random.default_rng(0), 0
    for partition, chance in partitions(beta_moments(1, 0.7), sticks=STICKS).items():
        labels = np.array([min(next(x for x in partition if i in x)) for i in range(6)])
        effect = rng.normal(0, 0.8, (100_000, 6))[:, labels]
        fitted = np.exp(effect - effect.mean(1, keepdims=True) + rng.normal(0, level, (100_000, 1)))
        weight = chance * stats.poisson.pmf(DATA.y, exact.SIZE * fitted).prod(1)
        apart = np.not_equal(*labels[exact.EDGES.T])
        sums = sums + np.concatenate([[weight.sum()], weight.sum() * apart, weight @ fitted])
    edges, fitted = exact.answers(sums)
    assert (result.attrs["converged"], result.attrs["corrected"]) == (1, "{}")
    assert_mean(differ(result), edges)
    assert_mean(result["posterior"]["fitted"], fitted)


@pytest.mark.long
def test_the_stand_in_is_exact_under_heavy_tails_with_an_effect_for_each_area():
    def response(mean):
        own = numpyro.sample("own", dist.Normal(0, 0.1).expand([6]))
        return dist.StudentT(2.0, jnp.log(mean / exact.SIZE) + own, 0.15)

    data = exact.small_map("gaussian", sticks=STICKS)
    model = edited(y=response)
    result = fit(replace(data, size=exact.SIZE), model=model, sampler="untruncated", draws=5000)
    own = np.linspace(-0.5, 0.5, 41)[:, None, None]
    each = stats.norm.pdf(own, 0, 0.1) * stats.t.pdf(data.y, 2, ATOMS[:, None] + own, 0.15)
    check(result, partitions(beta_moments(1, 0.7)), each.sum(0))


@pytest.mark.long
def test_the_stand_in_takes_an_edited_link_and_likelihood():
    model = edited(then=lambda effect: jnp.log(3 / (1 + jnp.exp(-effect))))
    result = fit(DATA, model=model, sampler="untruncated", draws=5000, log_likelihood=True)
    likelihood = stats.poisson.pmf(DATA.y, 3 * exact.SIZE * special.expit(ATOMS[:, None]))
    check(result, partitions(beta_moments(1, 0.7)), likelihood)
    assert result.attrs["stand_in"] == "untruncated"
    assert_left_out(result, "count", [partitions(beta_moments(1, 0.7))], likelihood, NORMAL)


@pytest.mark.long
def test_the_stand_in_notices_areas_that_are_coupled_in_the_tails():
    model = edited(then=lambda effect: effect + jnp.maximum(effect[3] - 1.2, 0))
    result = fit(DATA, model=model, sampler="untruncated", draws=1000)
    assert not result.attrs["converged"]
    assert "Use sampler='truncated'" in warnings_of(result)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"sticks": dist.Beta(0.6, 1.1)}, "not Beta"),
        ({"knots": dist.Categorical(WEIGHTS)}, "not uniform"),
        ({"knots": dist.DiscreteUniform(0, 3)}, "not uniform"),
        ({"atoms": dist.Laplace().expand([STICKS + 6])}, "not independent Normals"),
    ],
)
def test_the_stand_in_refuses_what_it_cannot_honour(edit, cause):
    with pytest.raises(InputError, match=cause):
        fit(DATA, model=edited(**edit), sampler="untruncated")


def test_a_further_discrete_site_is_refused_by_name():
    model = edited(then=lambda effect: effect + numpyro.sample("switch", dist.Bernoulli(0.5)))
    with pytest.raises(InputError, match="discrete site 'switch'"):
        fit(DATA, model=model)


def test_another_graph_is_refused():
    def model(data):
        return edited()(replace(data, graph=replace(data.graph, members=data.graph.members[::-1])))

    with pytest.raises(InputError, match=r"must use data\.graph"):
        fit(DATA, model=model, sampler="untruncated")


@pytest.mark.long
def test_an_edit_of_the_shipped_file_is_honoured(monkeypatch):
    """It cannot be told from the original by its identity, and Gaussian data take a short cut."""
    model = edited(y=lambda mean: dist.Laplace(jnp.log(mean), 0.3))
    monkeypatch.setattr(program, "model", model)
    data = exact.small_map("gaussian", sticks=STICKS)
    likelihood = stats.laplace.pdf(data.y, ATOMS[:, None], 0.3)
    check(fit(data, draws=20_000), partitions(beta_moments(1, 0.7)), likelihood)
