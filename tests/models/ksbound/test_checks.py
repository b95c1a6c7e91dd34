"""What NumPyro and ArviZ make of a fit."""

import arviz_plots
import arviz_stats
import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import stats

from experiments.edits import edited
from hedgerow.models import ksbound
from tests.helpers import long
from tests.models.ksbound import exact

pytestmark = pytest.mark.slow

DATA = exact.small_map()
POISSON, NORMAL = exact.likelihood("poisson"), stats.norm.pdf(exact.ATOMS, 0, 0.8)


@pytest.fixture(scope="module", params=["untruncated", long("truncated")])
def result(request):
    priors = {"level": 0.0, "spread": 0.8}
    return exact.fit(DATA, priors=priors, sampler=request.param, log_likelihood=True, draws=2000)


def test_numpyros_predictive_replays_the_fitted_risks(result, x64):
    draws = {name: x.values[0, :50] for name, x in result["posterior"].data_vars.items()}
    draws |= {"level": np.zeros(50), "spread": np.ones(50)}
    found = Predictive(ksbound.model, draws, return_sites=["fitted"])(jax.random.key(0), DATA)
    np.testing.assert_allclose(found["fitted"], draws["fitted"])


def test_loo_is_that_of_leaving_each_area_out(result):
    alphas = stats.gamma.ppf((np.arange(9) + 0.5) / 9, 10, scale=0.1)
    priors = [exact.partitions(exact.beta_moments(1, x)) for x in alphas]
    exact.assert_left_out(result, "y", priors, POISSON, NORMAL)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_prefers_the_true_zero_inflated_model():
    origin = ksbound.simulate("districts", seed=3, areas=64, layout="grid", size=20)[0].origin
    y = origin.y * (np.random.default_rng(3).random(64) > 0.2)
    table = {"y": y, "e": origin.size, "x": origin.covariates[:, 0]}
    data = ksbound.prepare(table, response="y", expected="e", covariates=["x"], edges=origin.edges)
    plain, true = (
        arviz_stats.loo(exact.fit(data, model=x, log_likelihood=True, draws=1000), pointwise=True)
        for x in (None, edited("ksbound", "zero-inflated"))
    )
    assert true.elpd > plain.elpd + 5
    assert np.mean(true.pareto_k > 0.7) < 0.1


def test_arvizs_plots_of_counts_and_of_priors(result):
    for tree in result, ksbound.predict(result):
        assert arviz_plots.plot_ppc_rootogram(tree).viz["figure"].item().axes[0].has_data()
    drawn = arviz_plots.plot_prior_posterior(result, var_names=["concentration", "fitted"])
    assert drawn.viz["figure"].item().axes[0].has_data()
    assert result["prior/concentration"].std() == pytest.approx(0.1**0.5, rel=0.1)
