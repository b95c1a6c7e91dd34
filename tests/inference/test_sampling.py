import json
import re
import threading

import arviz_plots
import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

from hedgerow.inference import ConvergenceWarning, InputError, sample
from hedgerow.inference.results import Progress, progress
from tests.helpers import assert_mean, assert_moments

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3)) + 2  # correlated coefficients
DATA = {"x": X, "y": X @ [1.0, -2.0, 0.5] + RNG.normal(size=30)}
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(3) / 4)
MEAN = COVARIANCE @ X.T @ DATA["y"]


def regression(x, y):
    with numpyro.plate("term", x.shape[1]):
        slope = numpyro.sample("slope", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(x @ slope, 1), obs=y)


def run(model=regression, data=DATA, **options):
    return sample(model, data, progress=False, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "hmc"},
        {"chain_method": "vectorized"},
        {"chain_method": "parallel", "kernel": "hmc"},
        {"chain_method": "parallel"},
        {"dtype": "float32", "kernel": "hmc"},
        {"chains": 1},
    ],
    ids=str,
)
def test_matches_the_conjugate_posterior(options):
    result = run(draws=3000, **options)
    slope, settings = result["posterior/slope"], json.loads(result.attrs["settings"])
    assert result.attrs["converged"]
    assert slope.dims == ("chain", "draw", "term")
    assert slope.dtype == options.get("dtype", "float64")
    assert settings["devices"] == (2 if options.get("chain_method") == "parallel" else 1)
    assert len(np.unique(slope[:, 0, 0])) == slope.sizes["chain"]
    assert_moments(slope, MEAN, np.sqrt(np.diag(COVARIANCE)))


def test_the_seed_decides_the_draws_and_threads_do_not():
    def draws(**options):
        return run(draws=1000, **options)["posterior/slope"].values

    np.testing.assert_array_equal(draws(chain_method="threads"), draws(chain_method="sequential"))
    assert not np.allclose(draws(seed=1), draws(seed=2))


def test_constrained_and_dependent_supports():
    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.sample("below", dist.Uniform(0, rate))
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])))
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    posterior = run(model, {"counts": [3, 0, 4]}, kernel="hmc")["posterior"]
    assert_moments(posterior["rate"], 9 / 4, 3 / 4)
    assert_mean(posterior["below"], 9 / 8)
    assert_mean(posterior["shares"], [0.2, 0.3, 0.5])


def test_many_sites_of_very_different_scales():
    sd = np.geomspace(1e-6, 1e6, 300)
    result = run(lambda sd: numpyro.sample("x", dist.Normal(sd, sd)), {"sd": sd}, kernel="hmc")
    assert result.attrs["converged"]
    assert_moments(result["posterior/x"][..., ::30] / sd[::30], 1, 1)


def test_a_model_with_scan():
    def model():
        def step(last, _):
            now = numpyro.sample("walk", dist.Normal(last, 1))
            return now, now

        scan(step, 0.0, None, length=4)

    assert_moments(run(model, None, kernel="hmc")["posterior/walk"], 0, np.sqrt([1, 2, 3, 4]))


def test_a_model_may_call_numpy_on_columns():
    def model(group, y):
        means = numpyro.sample("means", dist.Normal(0, 1).expand([len(np.unique(group))]))
        numpyro.sample("y", dist.Normal(means[group], 1), obs=y)

    table = pd.DataFrame({"group": [0, 0, 1], "y": [1.0, 2.0, -3.0]})
    assert_mean(run(model, dict(table), kernel="hmc")["posterior/means"], [1.0, -1.5])


def test_arviz_reads_the_result():
    result = run(log_likelihood=True)
    slope = result["posterior/slope"].values
    np.testing.assert_allclose(
        result["log_likelihood/y"], stats.norm.logpdf(DATA["y"], slope @ X.T)
    )
    np.testing.assert_allclose(result["log_prior/slope"], stats.norm.logpdf(slope, 0, 2))
    spread = np.sqrt(1 + np.sum(X @ COVARIANCE * X, 1))
    assert_moments(result["posterior_predictive/y"], X @ MEAN, spread)

    residual, leverage = DATA["y"] - X @ MEAN, spread**2 - 1
    exact = stats.norm.logpdf(residual / (1 - leverage), 0, (1 - leverage) ** -0.5).sum()
    assert arviz_stats.loo(result).elpd == pytest.approx(exact, abs=0.4)
    assert len(arviz_stats.summary(result)) == 3
    assert arviz_plots.plot_ppc_dist(result, backend="matplotlib").viz["figure"].item().axes


def test_masked_observations_are_left_out_of_the_pointwise_groups():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean).mask(~jnp.isnan(y)), obs=y)

    result = run(model, {"y": np.array([1.0, np.nan, 2.0])}, kernel="hmc", log_likelihood=True)
    assert_mean(result["posterior/mean"], 1.0)
    assert result["observed_data/y"].values.tolist() == [1.0, 2.0]
    assert (
        result["log_likelihood/y"].shape == result["posterior_predictive/y"].shape == (4, 1000, 2)
    )


def test_prior_only_ignores_the_data():
    result = run(prior_only=True)
    assert_moments(result["prior/slope"], 0, 2)
    assert_moments(result["prior_predictive/y"], 0, np.sqrt(1 + 4 * np.sum(X**2, 1)))


def test_an_improper_prior_is_not_simulated():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(InputError, match="'slope' is improper"):
        run(prior_only=True, priors={"slope": flat})


def test_sampling_goes_on_until_converged():
    # Untuned, the trajectories are short beside this scale.
    result = run(lambda: numpyro.sample("x", dist.Normal(0, 3)), None, kernel="hmc", warmup=0)
    assert result["posterior"].sizes["draw"] > 1000
    assert result.attrs["converged"]
    assert result.attrs["min_ess"] >= 400


def test_too_few_draws_do_not_pass():
    with pytest.warns(ConvergenceWarning, match="more draws"):
        result = run(draws=50)
    assert result["posterior"].sizes["draw"] == 50
    assert not result.attrs["converged"]


def test_separate_modes_spend_the_budget_and_warn():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 10))
        numpyro.sample("square", dist.Normal(x**2, 0.02), obs=1.0)

    with pytest.warns(ConvergenceWarning, match="raise max_draws.*separate modes"):
        result = run(model, None, chains=16, kernel="hmc", max_draws=2000)
    assert result["posterior"].sizes["draw"] == 2000
    assert not result.attrs["converged"]


def test_the_time_budget_ends_a_run():
    with pytest.warns(ConvergenceWarning):
        result = run(chains=1, max_seconds=1e-6)
    assert result["posterior"].sizes["draw"] == 100


def test_a_funnel_does_not_look_good():
    def model():
        width = numpyro.sample("width", dist.Normal(0, 3))
        numpyro.sample("x", dist.Normal(0, jnp.exp(width)).expand([9]))

    with pytest.warns(ConvergenceWarning):
        assert not run(model, None, max_draws=1000, warmup=200).attrs["converged"]


def test_the_last_draws_that_are_allowed_are_taken():
    def model():
        numpyro.sample(
            "square", dist.Normal(numpyro.sample("x", dist.Normal()) ** 2, 0.02), obs=1.0
        )

    with pytest.warns(ConvergenceWarning):
        result = run(model, None, chains=16, kernel="hmc", max_draws=1800)
    assert result["posterior"].sizes["draw"] == 1800


def test_a_long_run_explains_itself_without_a_terminal(capsys, monkeypatch):
    """Each stretch waits for a line, so that the test does not depend on the machine's speed."""
    spoken, line, advance = threading.Event(), Progress._line, Progress.advance

    def waiting(*arguments, **options):
        advance(*arguments, **options)
        spoken.clear()
        assert spoken.wait(60)

    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    monkeypatch.setattr(Progress, "advance", waiting)
    monkeypatch.setattr(Progress, "_line", lambda self: (line(self), spoken.set())[0])
    sample(regression, DATA)
    printed = capsys.readouterr()
    assert re.search(r"of 1,500 iterations; R-hat 1\.\d+ .* ESS \d+ .* s left\.\n", printed.err)
    assert "\r" not in printed.err
    assert not printed.out


@pytest.mark.parametrize("options", [{"draws": 10**9}, {"chains": 10**6}, {"warmup": 10**9}])
def test_absurd_counts_are_refused(options):
    with pytest.raises(InputError, match="at most"):
        run(**options)


def test_draws_that_would_not_fit_in_memory_are_refused():
    with pytest.raises(InputError, match="GB"):
        run(lambda: numpyro.sample("x", dist.Normal().expand([999])), None, draws=10**6)


def test_a_subsampled_plate_is_refused():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 100, subsample_size=10) as rows:
            numpyro.sample("y", dist.Normal(mean), obs=jnp.asarray(y)[rows])

    with pytest.raises(InputError, match="subsample"):
        run(model, {"y": np.arange(100.0)})


def test_float32_refuses_what_it_cannot_resolve():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    with pytest.raises(InputError, match="float64"):
        run(model, {"y": RNG.normal(size=400_000)}, dtype="float32", kernel="hmc", warmup=0)


def coin():
    numpyro.sample("coin", dist.Bernoulli(0.5))


def counts(y):
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Exponential())), obs=y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": {**DATA, "y": np.r_[np.nan, DATA["y"][1:]]}}, "site 'y' contain NaN"),
        ({"model": counts, "data": {"y": np.array([-1.0])}}, "site 'y' is not finite"),
        ({"model": coin, "data": None}, "discrete site 'coin'"),
        ({"data": {"x": X}}, "missing 1 required"),
        ({"log_likelihood": True, "draws": 10**7}, "would store 9.6 GB"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"chain_method": "pmap"}, "chain_method must be one of"),
        ({"dtype": "float16"}, "dtype must be one of"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        run(**arguments)


def test_fitting_leaves_jax_in_its_own_precision():
    run(draws=1000)
    assert not jax.config.jax_enable_x64
