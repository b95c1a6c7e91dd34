from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import linalg, signal

from hedgerow.inference.problems import Plan
from hedgerow.inference.results import diagnose, rhat_and_ess
from hedgerow.inference.running.warmup import refine, windows


def judge(draws, divergences=0, **derived):
    found = diagnose({"x": draws, **derived}, ["x"], most=5000)
    return replace(found, divergences=divergences, transitions=draws.shape[0] * draws.shape[1])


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


def by_arviz(draws):
    """The worst figures among all quantities, for shape (chain, draw, quantity)."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    return array_stats.rhat(draws, **axes).max(), min(
        array_stats.ess(draws, **axes).min(), tail.min()
    )


def test_the_figures_are_those_of_arviz():
    draws = normal(4, 301).cumsum(1) ** 3
    assert rhat_and_ess(draws) == by_arviz(draws[..., None])


def spoilt(kind, x, rng):
    """One quantity's draws, of shape (chain, draw), with a fault that is just past the limits."""
    if kind == "slow":
        return signal.lfilter([1], [1, -0.86], x)
    if kind == "one wide chain":
        return x * np.array([[1], [1], [1], [1.6]])
    if kind == "one shifted chain, heavy tails":
        return np.sinh(3 * (x + np.array([[0], [0], [0], [0.45]])))
    if kind == "sticky tail":
        for chain, start in zip(x, rng.integers(900, size=4), strict=True):
            chain[start : start + 40] -= 5
        return x
    return 1e-70 * np.round(signal.lfilter([1], [1, -0.88], x))  # tiny and tied


@pytest.mark.parametrize(
    "kind",
    ["none", "slow", "one wide chain", "one shifted chain, heavy tails", "sticky tail", "tied"],
)
@pytest.mark.parametrize("seed", range(2))
def test_the_screen_finds_what_arviz_finds_among_all(kind, seed):
    rng = np.random.default_rng(seed)
    draws = np.stack(
        [signal.lfilter([1], [1, -k / 150], rng.normal(size=(4, 1000))) for k in range(60)], 2
    )
    if kind != "none":
        draws[..., 17] = spoilt(kind, rng.normal(size=(4, 1000)), rng)
    (rhat, ess), found = by_arviz(draws), judge(draws)
    assert found.mixed == (rhat <= 1.01 and ess >= 400) == (kind == "none")
    assert found.max_rhat == pytest.approx(rhat, abs=5e-4)
    assert found.min_ess == pytest.approx(ess, rel=0.02)


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_the_screen_finds_a_stuck_or_broken_entry(value):
    draws = normal(4, 1000, 50)
    draws[..., 17] = value if value == 1 else np.where(draws[..., 17] > 3, value, draws[..., 17])
    assert not judge(draws).mixed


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
    lengths = [x.length for x in windows(warmup, Plan())]
    assert sum(lengths) == warmup
    assert all(length > 0 for length in lengths)


def test_the_mass_matrix_of_a_gaussian_is_its_covariance():
    covariance = linalg.toeplitz(0.9 ** np.arange(5)) * np.outer(*[np.geomspace(0.1, 10, 5)] * 2)
    draws = normal(400, 5) @ np.linalg.cholesky(covariance).T
    # The draws' own covariance would be off by 2 * sqrt(5 / 400) = 0.22.
    whitening = refine(draws, -draws @ np.linalg.inv(covariance), dense=True)
    np.testing.assert_allclose(linalg.eigvalsh(whitening @ whitening.T, covariance), 1, atol=0.1)
