import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import linalg

from hedgerow.inference.adaptation import refine, windows
from hedgerow.inference.diagnostics import diagnose, rhat_and_ess


def judge(draws, divergences=0, **derived):
    diverging = np.arange(draws.shape[0] * draws.shape[1]) < divergences
    return diagnose({"x": draws, **derived}, ["x"], diverging, most=5000)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_independent_draws_pass_and_a_derived_constant_is_ignored():
    diagnosis = judge(normal(4, 1000, 3), constant=np.ones((4, 1000)))
    assert diagnosis.converged
    assert not diagnosis.complaints()


@pytest.mark.parametrize(
    "draws",
    [
        normal(4, 1000) + np.array([[0], [0], [0], [0.5]]),
        normal(4, 1000) * np.array([[1], [1], [1], [2]]),
        normal(4, 1000).cumsum(1),
        normal(1, 1000) + np.linspace(0, 1, 1000),
        np.ones((4, 1000)),
        np.full((4, 1000), np.nan),
        normal(4, 2),
    ],
    ids=["shifted", "wider", "wandering", "one drifting chain", "stuck", "nan", "short"],
)
def test_bad_chains_fail(draws):
    assert not judge(draws).converged
    assert "Not converged" in judge(draws).complaints()[0]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("shape", [(5, 4, 5), (5, 2, 301), (140, 4, 1000)])
def test_the_figures_are_those_of_arviz(shape):
    draws = normal(*shape).cumsum(2) ** 3
    draws[1], draws[2] = np.round(np.cbrt(draws[1])), draws[2] > np.median(draws[2])  # ties
    draws[3] = normal(*shape[1:]) * np.arange(1, shape[1] + 1)[:, None] ** 2  # only widths differ
    rhat, ess = rhat_and_ess(draws)
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(rhat, array_stats.rhat(draws), rtol=1e-10)
    np.testing.assert_allclose(ess, np.minimum(array_stats.ess(draws), tail), rtol=1e-10)


def test_a_derived_quantity_is_judged_too():
    diagnosis = judge(normal(4, 1000), area=normal(4, 1000).cumsum(1))
    assert (diagnosis.converged, diagnosis.worst) == (False, "area")


def test_few_divergences_warn_and_many_fail():
    few, many = judge(normal(4, 1000), 2), judge(normal(4, 1000), 40)
    assert few.converged
    assert "2 of 4000" in few.complaints()[0]
    assert not many.converged


def test_chance_excesses_pass_among_thousands_but_a_real_one_does_not():
    draws = normal(4, 400, 1200)
    draws[0, :, 7] += 0.3
    assert 1.01 < judge(draws).max_rhat < 1.02
    assert judge(draws).converged
    assert not judge(draws[..., :20]).converged
    draws[0, :, 7] += 0.7
    assert not judge(draws).converged


@pytest.mark.parametrize("warmup", [0, 1, 19, 30, 31, 200, 1000])
def test_windows_add_up(warmup):
    assert sum(windows(warmup)) == warmup
    assert all(length > 0 for length in windows(warmup))


def test_the_mass_matrix_of_a_gaussian_is_its_covariance():
    covariance = linalg.toeplitz(0.9 ** np.arange(5)) * np.outer(*[np.geomspace(0.1, 10, 5)] * 2)
    draws = normal(4, 100, 5) @ np.linalg.cholesky(covariance).T
    # The draws' own covariance would be off by 2 * sqrt(5 / 400) = 0.22.
    whitening = refine(draws, -draws @ np.linalg.inv(covariance), dense=True)
    np.testing.assert_allclose(linalg.eigvalsh(whitening @ whitening.T, covariance), 1, atol=0.1)
