"""An edit is never stale, and what is not an edit does not compile."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from hedgerow.inference import sample
from hedgerow.inference.tracing import examined, traced
from tests.helpers import assert_mean

OFFSET = 0.0
TABLE = np.zeros(3000)


def link(x):
    return x


def model(y):
    mean = numpyro.sample("mean", dist.Normal(OFFSET + jnp.sum(TABLE), 1.0))
    numpyro.sample("y", dist.Normal(link(mean), 1.0), obs=y)


def mean(y=2.0, **options):
    return sample(model, {"y": y}, kernel="hmc", progress=False, **options)["posterior/mean"]


def test_a_changed_global_helper_or_array_is_what_gets_fitted(monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", np.zeros(3000))
    assert_mean(mean(), 1.0)
    monkeypatch.setitem(globals(), "OFFSET", 4.0)
    assert_mean(mean(), 3.0)
    TABLE[1500] = 6.0  # in place, and where a printed array would be elided
    assert_mean(mean(), 6.0)
    monkeypatch.setitem(globals(), "link", lambda x: -x)
    assert_mean(mean(), 4.0)


@pytest.mark.parametrize("inner", [lambda f: f, jax.jit])
def test_a_changed_jax_array_is_seen(inner):
    def value(index):
        table = jnp.zeros(5000).at[2500].set(index)
        function = inner(lambda x: x * table.sum())
        return traced(function, at=np.float32(1)).evaluate(np.float32(1))

    assert [value(1.0), value(2.0)] == [1, 2]


def test_new_data_and_new_prior_parameters_do_not_compile():
    mean(priors={"mean": dist.Normal(0, 1)})
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        draws = mean(y=7.0, priors={"mean": dist.Normal(2, 0.5)}, seed=3)
        assert not compiled
        mean(priors={"mean": dist.Laplace(0, 1)})
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert_mean(draws, 3.0)


def test_dependencies_include_what_acts_only_in_the_tails():
    def function(values):
        return {"plain": values["b"], "tail": jnp.where(values["a"] > 1e9, 0.0, values["c"])}

    found = examined(function, at=dict.fromkeys("abc", 0.0)).parents
    assert found == {"plain": ["b"], "tail": ["a", "c"]}


def _through_the_host(shift):
    return lambda x: jax.pure_callback(lambda v: v + shift, x, x)


PROGRAMS = [
    lambda x: x + 1,
    lambda x: x + np.nextafter(np.float32(1), 2),
    lambda x: 1 - x,
    lambda x: x - 1,
    lambda x: x.sum(0),
    lambda x: x.sum(1),
    lambda x: x[np.array([0, 1, 1])],
    lambda x: x[np.array([0, 0, 1])],
    lambda x: x.at[7].get(mode="clip"),
    lambda x: x.at[7].get(mode="fill", fill_value=-1),
    lambda x: jax.lax.fori_loop(0, 2, lambda _, v: v * 2, x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, v: v * 2, x),
    lambda x: jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x),
    lambda x: jax.lax.cond(x[0, 0] > 0, jnp.cos, jnp.sin, x),
    lambda x: jax.nn.relu(x - 3),
    lambda x: jax.nn.relu6(x - 3),
    lambda x: x * jax.random.normal(jax.random.key(0)),
    lambda x: x * jax.random.normal(jax.random.key(1)),
    _through_the_host(3),
    _through_the_host(4),
]


def test_programs_that_differ_in_one_detail_are_never_mixed_up():
    point = np.arange(9, dtype="f").reshape(3, 3)
    programs = [traced(f, at=point) for f in PROGRAMS]
    assert len({x.code for x in programs}) == len(PROGRAMS)
    for program, function in zip(programs, PROGRAMS, strict=True):
        assert program.evaluate(point) == pytest.approx(np.asarray(function(jnp.asarray(point))))


def test_arrays_that_are_only_handed_on_equal_the_compiled_result(monkeypatch):
    def function(x, mask):
        wide = jnp.broadcast_to(x[:, None], (2, 3, 4))
        return (
            wide,
            jnp.logical_and(mask, True),
            x.astype(int),
            jnp.ones(2),
            jnp.logical_and(x, mask),
        )

    point, mask = np.array([-1.5, 0, 2.5], "f"), np.array([True, True, False])
    monkeypatch.setattr("hedgerow.inference.tracing.programs.executable", None)
    found = traced(function, point, mask).evaluate()
    for ours, theirs in zip(found, jax.jit(function)(point, mask), strict=True):
        np.testing.assert_array_equal(ours, np.asarray(theirs), strict=True)
