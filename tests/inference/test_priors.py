import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from hedgerow.inference import InputError, describe, sample
from hedgerow.inference.restricted import Restricted, ordered
from tests.helpers import assert_mean, assert_moments

Y = np.array([[1.0, 3.0], [2.0, 5.0], [0.0, 4.0]])


def model(y):
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    numpyro.sample("share", dist.Beta(1.0, 1.0))
    means = numpyro.sample("means", dist.Normal(0.0, 5 * noise).expand([2]).to_event())
    numpyro.deterministic("total", means.sum())
    numpyro.sample("y", dist.Normal(means, noise), obs=y)


def run(priors):
    return sample(model, {"y": Y}, priors=priors, kernel="hmc", progress=False)


@pytest.mark.parametrize("library", [dist, tfd])
def test_swapped_and_fixed_sites_give_the_conjugate_posterior(library):
    result = run({"noise": 2, "means": library.Normal(1, 0.5), "share": library.Beta(2.0, 6.0)})
    precision = 4 + 3 / 4
    assert_moments(result["posterior/means"], (4 + Y.sum(0) / 4) / precision, precision**-0.5)
    assert_moments(result["posterior/share"], 0.25, stats.beta(2, 6).std())
    assert "noise" not in result["posterior"]
    assert result["constant_data/noise"] == 2


def test_a_vector_prior_counts_once():
    prior = dist.Normal(np.array([1.0, -1.0]), 0.5)
    result = run({"noise": 2.0, "means": prior, "share": dist.Uniform(0.2, 0.4)})
    assert_mean(result["posterior/means"], (4 * prior.loc + Y.sum(0) / 4) / (4 + 3 / 4))
    assert_moments(result["posterior/share"], 0.3, 0.2 / np.sqrt(12))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"nois": 1.0}, "no site 'nois'. Did you mean 'noise'"),
        ({"y": dist.Normal()}, "'y' is observed"),
        ({"total": 1.0}, "'total' is not a sampled site"),
        ({"noise": dist.Normal(1, 0.1)}, "'noise' is wider"),
        ({"noise": tfd.Normal(1.0, 0.1)}, "'noise' is wider"),
        ({"noise": dist.Uniform(-0.01, 5)}, "'noise' is wider"),
        ({"share": dist.HalfNormal(0.01)}, r"'share' is wider than the site's support \(0, 1\)"),
        ({"share": tfd.Gamma(1.0, 9.0)}, "'share' is wider"),
        ({"noise": -1}, "'noise' lies outside"),
        ({"noise": 0}, "'noise' lies outside"),
        ({"noise": dist.Poisson(3.0)}, "'noise' is continuous"),
        ({"noise": dist.HalfNormal(np.ones(2))}, r"shape \(2,\), but the site has shape \(\)"),
        ({"means": dist.Normal(np.zeros((3, 2)))}, r"shape \(3, 2\)"),
        ({"means": [1.0, 2.0, 3.0]}, r"shape \(3,\)"),
        ({"noise": "HalfNormal(1)"}, "must be a NumPyro"),
        ({"noise": dist.HalfNormal}, "must be a NumPyro"),
        ({"noise": np.nan}, "finite number"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(InputError, match=message):
        run(priors)


def test_describe_shows_sites_shapes_and_priors():
    table = describe(model, {"y": Y}, priors={"share": 0.5, "noise": tfd.Gamma(4.0, 1.0)})
    assert table["noise"] == ("latent", (), "Gamma(concentration=4, rate=1)")
    assert table["share"] == ("fixed", (), "0.5")
    assert table["means"] == ("latent", (2,), "Normal(loc=0, scale=f(noise))")
    assert table["total"] == ("deterministic", (), "f(means)")
    assert table["y"][:2] == ("observed", (3, 2))
    assert [line.split()[0] for line in str(table).splitlines()] == ["site", *table]


@pytest.mark.parametrize("side", ["higher", "lower"])
@pytest.mark.parametrize(
    ("base", "reference"),
    [
        (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
        (dist.Uniform(0.0, 1.0), stats.uniform()),
        (dist.InverseGamma(3.0, 1.0), stats.invgamma(3)),
    ],
)
def test_restricted_matches_scipy(base, reference, side, x64):
    restricted, cut = Restricted(base, side, 0.4), reference.cdf(0.4)
    low, high = (cut, 1) if side == "higher" else (0, cut)
    draws = np.asarray(restricted.sample(jax.random.key(0), (2000,)))
    assert stats.kstest((reference.cdf(draws) - low) / (high - low), "uniform").pvalue > 1e-4
    expected = reference.logpdf(draws) - np.log(high - low)
    np.testing.assert_allclose(restricted.log_prob(draws), expected, atol=1e-6)


def test_a_restriction_beyond_the_support_changes_nothing(x64):
    def log_prob(than):
        return Restricted(dist.LogNormal(), "higher", than).log_prob(2.0)

    value, slope = jax.value_and_grad(log_prob)(-1.0)
    assert (float(value), float(slope)) == pytest.approx((stats.lognorm(1).logpdf(2), 0))


@pytest.mark.parametrize(
    ("prior", "side", "reference"),
    [
        (dist.Normal(1, 2), "higher", stats.halfnorm(1, 2)),
        (tfd.Exponential(2.0), "lower", stats.truncexpon(2, scale=0.5)),
        (tfd.Uniform(2.0, 3.0), "higher", stats.uniform(2)),
    ],
)
def test_a_swapped_prior_keeps_its_order_restriction(prior, side, reference):
    def restricted():
        numpyro.sample("x", ordered(dist.Normal(0.0, 9.0), side, than=1.0))

    result = sample(restricted, priors={"x": prior}, kernel="hmc", progress=False)
    assert_moments(result["posterior/x"], reference.mean(), reference.std())
