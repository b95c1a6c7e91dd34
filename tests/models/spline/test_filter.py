from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from hedgerow.models import spline
from hedgerow.models.spline.marginal import NoisyCurve
from hedgerow.models.spline.maths import blocked_filter, passes
from hedgerow.models.spline.maths.mixture import Mixture, Picks
from hedgerow.models.spline.memory import Memory, Process
from hedgerow.models.spline.sampler.table import Tabulator
from tests.models.spline import dense

pytestmark = pytest.mark.usefixtures("x64")
MEMORY = Memory(0.07, 0.9)
both_ends = pytest.mark.parametrize(
    ("pinned", "memory"), [(False, None), (True, None), (False, MEMORY), (True, MEMORY)]
)
SMOOTHNESS, NOISE = 2e-3, 0.4


def mixture_of(data, memory):
    one = np.ones(1)
    columns = data.y, data.weights, np.zeros(len(data.y))
    return Mixture(
        data.design,
        2 * SMOOTHNESS * NOISE**2 * one,
        NOISE * one,
        one,
        *columns,
        memory and Memory(*np.outer(memory, one)),
    )


@both_ends
def test_the_likelihood_and_its_gradient_equal_dense_algebra(pinned, memory):
    data, columns = dense.awkward(pinned)

    @jax.jit
    @jax.value_and_grad
    def ours(smoothness):
        return NoisyCurve(data.design, smoothness, NOISE, data.weights, memory=memory).log_prob(
            data.y
        )

    def theirs(smoothness):
        return dense.log_likelihood(*columns, smoothness, NOISE, pinned, memory)

    for smoothness in 1e-5, 2e-3, 50.0:
        value, slope = ours(smoothness)
        assert value == pytest.approx(theirs(smoothness), abs=1e-7)
        change = (theirs(smoothness * 1.001) - theirs(smoothness * 0.999)) / 0.002
        assert slope * smoothness == pytest.approx(change, rel=1e-4)


@both_ends
def test_moments_equal_dense_algebra(pinned, memory):
    data, columns = dense.awkward(pinned)
    at = np.sort([*columns[0][:4], *np.linspace(0.01, 0.99 if pinned else 1.4, 9)])
    found = next(mixture_of(data, memory).moments(at))[1]
    mean, covariance = dense.posterior(*columns, SMOOTHNESS, NOISE, pinned, at, memory)
    np.testing.assert_allclose(found.value[0], mean, atol=1e-9)
    variance = found.variance[0] * NOISE**2
    np.testing.assert_allclose(variance, covariance.diagonal(), rtol=1e-5 if memory else 1e-6)

    step = 1e-4
    difference = np.hstack([-np.eye(len(at)), np.eye(len(at))]) / (2 * step)
    beside = np.append(at - step, at + step)
    mean, covariance = dense.posterior(*columns, SMOOTHNESS, NOISE, pinned, beside, memory)
    np.testing.assert_allclose(found.slope[0], difference @ mean, atol=1e-4)
    variance = (difference @ covariance @ difference.T).diagonal()
    np.testing.assert_allclose(found.slope_variance[0] * NOISE**2, variance, rtol=0.02)


@both_ends
def test_drawn_curves_have_the_dense_covariance(pinned, memory):
    (data, columns), count = dense.awkward(pinned), 40_000
    at = np.array([0.9, 0.1, 0.12, 0.5, 0.99 if pinned else 1.2])
    picks = Picks(np.zeros(count, int), np.full(count, NOISE))
    curves = mixture_of(data, memory).draw(at, picks, np.random.default_rng(0))[0]
    mean, covariance = dense.posterior(*columns, SMOOTHNESS, NOISE, pinned, at, memory)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (curves - mean).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=4.5 / count**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(len(at)), atol=4.5 * (2 / count) ** 0.5)


@both_ends
def test_left_out_densities_are_ratios_of_likelihoods(pinned, memory):
    data, columns = dense.awkward(pinned, size=15)
    whole = dense.log_likelihood(*columns, SMOOTHNESS, NOISE, pinned, memory)
    without = [
        dense.log_likelihood(*(np.delete(x, i) for x in columns), SMOOTHNESS, NOISE, pinned, memory)
        for i in range(15)
    ]
    np.testing.assert_allclose(
        mixture_of(data, memory).left_out()[0], whole - np.array(without), atol=1e-8
    )


@pytest.mark.parametrize("memory", [None, MEMORY])
def test_simulated_data_have_the_papers_covariance(memory):
    (data, (t, _, weights)), count = dense.awkward(True, size=8), 40_000
    y = NoisyCurve(data.design, SMOOTHNESS, NOISE, weights, memory=memory).sample(
        jax.random.key(0), (count,)
    )
    covariance = dense.kernel(t, t, True) / (2 * SMOOTHNESS) + dense.errors(
        t, weights, NOISE, memory
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.transpose(y))
    np.testing.assert_allclose(white @ white.T / count, np.eye(8), atol=4.5 * (2 / count) ** 0.5)


@pytest.mark.parametrize(
    ("form", "rate"),
    [((7, False), 3e3), ((19, True), 3e3), ((300, True), 3e3), ((19, True), Process(3e3, MEMORY))],
)
def test_the_parallel_forms_equal_the_sequential_filter(form, rate):
    data = dense.awkward(False, size=300)[0]
    nodes = data.design.nodes(data.y, data.weights)

    def run(form):
        def both(rate):
            return blocked_filter.terms(nodes, rate, form), blocked_filter.evidence(
                nodes, rate, np.arange(298), form
            )

        return jax.tree.leaves(jax.jit(both)(rate))

    for ours, plain in zip(
        run(blocked_filter.Form(*form)), run(blocked_filter.Form(1, False)), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-8, atol=1e-10)


def test_the_parallel_form_lowers_for_accelerators():
    data = dense.awkward(False)[0]
    nodes = data.design.nodes(data.y, data.weights)
    slope = jax.jit(
        jax.grad(lambda rate: sum(blocked_filter.terms(nodes, rate, blocked_filter.Form(8, True))))
    )
    assert jax.export.export(slope, platforms=["cuda", "tpu"])(1.0).platforms == ("cuda", "tpu")


@both_ends
def test_the_table_equals_the_models_density(pinned, memory):
    data = dense.awkward(pinned)[0]
    nodes = data.design.nodes(data.y, data.weights)
    table = Tabulator(nodes, data.total_weight, data.design.contrasts, memory).table

    @jax.jit
    def both(smoothness):
        fn = NoisyCurve(data.design, smoothness, NOISE, data.weights, memory=memory)
        return table.log_prob(fn), fn.log_prob(data.y)

    for smoothness in np.geomspace(1e-7, 1e14, 23):
        np.testing.assert_allclose(*both(smoothness), atol=1e-7, rtol=1e-9)


@pytest.mark.parametrize("size", [200, 2000])
def test_the_series_in_the_memorys_length_follows_the_filter(size):
    rng = np.random.default_rng(0)
    x = np.sort(rng.random(size))
    data = spline.prepare(x, np.sin(7 * x) + lfilter([0.1], [1, -0.9], rng.normal(size=size)))
    nodes, lengths = (
        data.design.nodes(data.y, data.weights),
        -data.spacing / np.log(data.correlations),
    )
    memory = Memory(np.geomspace(*lengths, 37), data.remembered)
    tabulator = Tabulator(nodes, size, size - 2, memory._replace(length=0.01), lengths)
    tabulator.refine(stiffness := rng.uniform(-16, -4, 37))
    log_det, misfit = passes.terms(nodes, size * np.exp(stiffness), memory)
    found = tabulator.table.profile(stiffness, memory.length)[0]
    np.testing.assert_allclose(found, -(log_det + (size - 2) * np.log(misfit)) / 2, atol=0.02)


@both_ends
def test_a_pace_equals_dense_algebra(pinned, memory):
    """The curve bends nine times as freely beyond one of the points."""
    data, (t, y, weights) = dense.awkward(pinned)
    turn, at = np.sort(t)[20], np.array([0.05, 0.3, 0.55, 0.8, 0.99])
    places = np.concatenate([t, at, [0.0, 1.0]])
    later = np.maximum(places - turn, 0)
    prior = dense.kernel(places, places, False) + 8 * dense.kernel(later, later, False)
    if pinned:
        prior = (less := np.eye(47) - np.outer(places, np.eye(47)[-1])) @ prior @ less.T
    prior = prior / (2 * SMOOTHNESS) + 1e6 * (not pinned) * (1 + np.outer(places, places))
    gain = np.linalg.solve(
        prior[:40, :40] + dense.errors(t, weights, NOISE, memory), prior[:40, 40:45]
    )
    mean, variance = y @ gain, np.diag(prior[40:45, 40:45] - prior[40:45, :40] @ gain)

    paced = replace(data, design=data.design._replace(pace=np.where(t >= turn, 9.0, 1.0)))
    found = next(mixture_of(paced, memory).moments(at))[1]
    np.testing.assert_allclose(found.value[0], mean, atol=1e-3)
    np.testing.assert_allclose(found.variance[0] * NOISE**2, variance, rtol=0.01)
    picks = Picks(np.zeros(20_000, int), np.full(20_000, NOISE))
    curves = mixture_of(paced, memory).draw(at, picks, np.random.default_rng(0))[0]
    np.testing.assert_allclose(curves.var(0), variance, rtol=0.05)
