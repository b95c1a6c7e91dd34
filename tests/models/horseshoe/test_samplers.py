"""The samplers against quadrature, each other and plain NUTS, for the model and for edits of it."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from hedgerow.inference import InputError, sample
from hedgerow.models import horseshoe
from hedgerow.models.horseshoe.car import SparseCAR
from hedgerow.models.horseshoe.link import half_cauchy_link
from tests.helpers import assert_moments, warnings_of
from tests.models.horseshoe.dense import fit, graph_and_adjacency, precision

pytestmark = pytest.mark.slow

# Tails light enough for plain NUTS to be a reference.
PRIORS = {
    "scale": dist.LogNormal(0.0, 0.4),
    "noise": dist.LogNormal(0.0, 0.2),
    "weights": dist.Normal(0.0, 0.5),
}


@pytest.fixture(scope="module")
def data():
    image = np.random.default_rng(0).normal(size=(6, 8))
    image[:3, :4] += 2.5
    image[[1, 4], [2, 6]] = np.nan
    return horseshoe.prepare(image, basis_size=(2, 3), standardize="none")


def plain(model, data, priors=None):
    result = sample(model, data, priors=priors, draws=2000, target_accept=0.95, progress=False)
    assert result.attrs["converged"]
    return result


def assert_same(first, second, names):
    """In the mean and the mean square, within the two Monte Carlo errors."""
    for name in names:
        a, b = (x["posterior"][name].values.astype(float) for x in (first, second))
        a, b = (x.reshape(*x.shape[:2], -1)[..., np.isfinite(a[0, 0]).ravel()] for x in (a, b))
        for power in (1, 2):
            x, y = ((each - b.mean((0, 1))) ** power for each in (a, b))
            error = np.hypot(*(array_stats.mcse(each, 0, 1, method="mean") for each in (x, y)))
            assert np.all(np.abs(x.mean((0, 1)) - y.mean((0, 1))) < 4.5 * error), name


@pytest.fixture(scope="module")
def fits(data):
    found = {"plain": plain(horseshoe.model, data, PRIORS)}
    return found | {s: fit(data, priors=PRIORS, sampler=s, draws=3000) for s in ("auto", "gibbs")}


@pytest.mark.parametrize("pair", [("auto", "plain"), ("gibbs", "plain"), ("auto", "gibbs")])
def test_the_samplers_agree(fits, pair):
    assert_same(
        *(fits[name] for name in pair),
        ["noise", "dependence", "scale", "weights", "field", "signal"],
    )


def test_a_small_grid_is_collapsed_and_nothing_needs_correcting(fits):
    assert [fits[name].attrs["sampler"] for name in ("auto", "gibbs")] == ["collapsed", "gibbs"]
    for name in ("auto", "gibbs"):
        assert fits[name].attrs["converged"]
        assert fits[name].attrs["corrected"] == "{}"


def test_running_summaries_are_those_of_the_draws(fits):
    result = fits["gibbs"]
    signal, maps = result["posterior/signal"].astype(float), result["maps"]
    over = ("chain", "draw")
    np.testing.assert_allclose(maps["mean"], signal.mean(over), atol=1e-5)
    np.testing.assert_allclose(maps["sd"], signal.std(over), 1e-4)
    above = (signal > result["posterior/noise"] / 4).mean(over).where(maps["mean"].notnull())
    np.testing.assert_allclose(maps["p_above"], above, atol=2e-4)
    np.testing.assert_allclose(
        result["posterior/sum_of_squares"], (signal**2).sum(("row", "col")), 1e-5
    )


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("collapsed", {"dtype": "float32"}),
        ("gibbs", {"kernel": "nuts", "chain_method": "vectorized"}),
    ],
)
def test_the_gaussian_model_on_a_network_matches_quadrature(sampler, options):
    matrix = graph_and_adjacency("network")[1]
    y = np.random.default_rng(4).normal(1, 2, len(matrix))
    y[3], seen = np.nan, np.arange(len(y)) != 3
    data = horseshoe.prepare(y, edges=matrix, basis="constant", standardize="none")
    priors = {"noise": 1.0, "dependence": 0.8, "scale": dist.LogNormal(0.0, 1.0)}
    result = fit(data, priors=priors, sampler=sampler, draws=1500, **options)

    prior, logs = np.linalg.inv(precision(matrix, 0.8))[seen][:, seen], np.linspace(-4, 4, 400)
    marginals = np.exp(2 * logs)[:, None, None] * prior + np.eye(seen.sum())
    weights = stats.norm.pdf(logs) * [
        stats.multivariate_normal.pdf(y[seen], cov=x) for x in marginals
    ]
    weights /= weights.sum()
    gains = np.eye(seen.sum()) - np.linalg.inv(marginals)
    mean, square = (
        weights @ (gains @ y[seen]),
        weights @ ((gains @ y[seen]) ** 2 + np.einsum("kii->ki", gains)),
    )
    assert_moments(result["posterior/signal"].values[..., seen], mean, np.sqrt(square - mean**2))
    centre = weights @ logs
    assert_moments(
        np.log(result["posterior/scale"]), centre, np.sqrt(weights @ (logs - centre) ** 2)
    )
    assert horseshoe.plot(result).collections


def reworked(data):
    """A hyperprior, a new site, a constant, new names, an intercept and another link."""
    spread = numpyro.sample("spread", dist.LogNormal(-1.0, 0.3))
    b = numpyro.sample("b", dist.Normal(0.0, spread).expand(data.basis.shape).to_event())
    level = numpyro.sample("level", dist.Normal(0.0, 0.5))
    u = numpyro.sample("u", SparseCAR(data.graph, numpyro.sample("rho", dist.Beta(5.0, 3.0))))
    signal = numpyro.deterministic("signal", 1.5 * jnp.exp(data.basis(b)) * u)
    numpyro.sample("y", dist.Normal(level + signal, 0.9).mask(data.observed), obs=data.image)


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_edits_that_keep_the_field_gaussian_keep_the_fast_path(data, sampler):
    result = fit(data, model=reworked, sampler=sampler, draws=2000)
    assert (result.attrs["corrected"], result.attrs["edited"]) == ("{}", 1)
    assert_same(result, plain(reworked, data), ["spread", "b", "level", "rho", "signal"])
    with pytest.raises(InputError, match="Pass that model"):
        horseshoe.predict(result)
    assert horseshoe.predict(result, model=reworked, draws=2)[
        "posterior_predictive/image"
    ].shape == (4, 2, 6, 8)


def variant(field=None, observe=None, penalty=False):
    def model(data):
        b = numpyro.sample("weights", dist.Normal(0.0, 0.3).expand(data.basis.shape).to_event())
        u = numpyro.sample("field", field or SparseCAR(data.graph, 0.8))
        signal = numpyro.deterministic("signal", half_cauchy_link(data.basis(b)) * u)
        if penalty:  # no trial field has this sum, and part of the posterior has
            numpyro.factor("penalty", -(jnp.maximum(jnp.sum(u[:3, :4]) - 13, 0) ** 2) / 8)
        fn = observe(signal) if observe else dist.Normal(signal, 1.0)
        numpyro.sample("image", fn.mask(data.observed), obs=data.image)

    return model


BLUR = variant(observe=lambda signal: dist.Normal((signal + jnp.roll(signal, 1, 0)) / 2, 1.0))


@pytest.mark.parametrize(
    "model",
    [
        BLUR,
        variant(field=dist.Laplace().expand((6, 8)).to_event()),
    ],
    ids=["blur", "another field"],
)
def test_other_edits_are_refused_by_the_fast_samplers(data, model):
    with pytest.raises(InputError, match="gibbs sampler cannot fit this model"):
        fit(data, model=model, sampler="gibbs")


def test_such_an_edit_goes_to_nuts_and_says_so(data):
    result = fit(data, model=BLUR, draws=1500)
    assert result.attrs["sampler"] == "nuts"
    assert "NUTS moves every pixel" in result.attrs["notes"]
    assert_same(result, plain(BLUR, data), ["weights", "signal"])


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
@pytest.mark.long
def test_a_penalty_that_passes_the_probe_is_corrected_and_reported(data, sampler):
    model = variant(penalty=True)
    result = fit(data, model=model, sampler=sampler, draws=4000)
    assert max(json.loads(result.attrs["corrected"]).values()) > 0.05
    assert "corrected against the model's density" in warnings_of(result)
    assert_same(result, plain(model, data), ["weights", "field"])
