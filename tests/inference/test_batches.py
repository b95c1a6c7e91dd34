"""`fit_many`, on a model with a closed form."""

import itertools
import json
from functools import partial, wraps
from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from hedgerow.inference import FitWarning, InputError, fit_many, load, sample
from hedgerow.inference.running import convergence, devices, sampler
from hedgerow.inference.running.loop import finish
from hedgerow.inference.tracing import compiling
from tests.helpers import assert_moments, groups_served


def model(y):
    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def data(value, count=5):
    return {"y": np.full(count, float(value))}


def many(datasets, fit=None, **options):
    return fit_many(fit or partial(sample, model), datasets, progress=False, **options).set_index(
        "input"
    )


def assert_posterior(folder, value, count=5, prior_sd=2.0):
    precision = count + prior_sd**-2
    assert_moments(
        load(folder / "fit.nc")["posterior/mean"], value * count / precision, precision**-0.5
    )


@pytest.fixture
def calls(monkeypatch):
    return groups_served(monkeypatch)


def test_mixed_shapes_advance_together_past_a_bad_input(tmp_path, calls):
    datasets = {f"{k}": data(k, 5 + k % 2) for k in range(7)} | {"bad": data(np.nan)}
    with pytest.warns(FitWarning, match="1 of 8 fits failed"):
        table = many(datasets, out=tmp_path, batch_size=8)
    assert table["status"].tolist() == ["done"] * 7 + ["refused"]
    assert "contain NaN" in table["message"]["bad"]
    for k in range(7):
        assert_posterior(tmp_path / f"{k}", k, 5 + k % 2)
    assert {(4, 4), (3, 4)} <= set(calls)  # two devices, so three are padded to four
    assert pd.read_csv(tmp_path / "batch.csv")["input"].tolist() == list(datasets)


@pytest.mark.slow
def test_a_call_is_split_to_fit_the_memory(monkeypatch, calls):
    monkeypatch.setattr(devices, "_room", lambda: 1)
    table = many([data(k) for k in range(5)], batch_size=5)
    assert {width for _, width in calls} == {2}
    np.testing.assert_allclose(table["mean_mean"], np.arange(5) * 5 / 5.25, atol=0.06)


def test_a_finished_fits_slot_goes_to_the_next(calls):
    table = many([data(k) for k in range(11)], batch_size=4)
    assert {width for _, width in calls} == {4}
    assert calls[-1] == (3, 4)
    np.testing.assert_allclose(table["mean_mean"], np.arange(11) * 5 / 5.25, atol=0.06)


def test_fits_that_are_out_of_step_get_the_draws_that_they_get_alone(calls):
    def uneven(y, **options):
        return sample.steps(model, y, **options, warmup=40 + 170 * int(y["y"][0]), draws=150)

    fit = type("Fit", (), {"__call__": None, "steps": staticmethod(uneven)})()
    fit.owner = fit
    datasets = [data(k) for k in (0, 3, 1, 0, 2, 0)]
    with pytest.warns(FitWarning):
        together = many(datasets, fit, batch_size=4, kernel="hmc")
    assert len({count for count, _ in calls}) > 2
    for name, row in together.iterrows():
        options = {"seed": row["seed"], "chain_method": "vectorized", "kernel": "hmc"}
        alone = finish(uneven(datasets[int(name)], progress=False, **options))
        assert row["mean_mean"] == pytest.approx(float(alone["posterior/mean"].mean()), abs=1e-4)


@pytest.mark.parametrize("batch_size", [None, 4])
def test_the_model_is_traced_as_for_one_fit_and_afresh_in_the_next_call(batch_size):
    traces, centre = [], [0.0]

    def counted(y):
        traces.append(y.shape)
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(centre[0], 2.0))), obs=y)

    sample(counted, data(1), progress=False)
    single, centre[0] = len(traces), 21.0
    table = many([data(k) for k in range(8)], partial(sample, counted), batch_size=batch_size)
    assert len(traces) == 2 * single
    np.testing.assert_allclose(table["mean_mean"], np.arange(8) * 5 / 5.25 + 1, atol=0.06)


@pytest.mark.parametrize("kind", ["values", "object"])
def test_data_that_are_not_traced_are_never_shared(kind):
    """A loader may refill one array, or one object."""
    box = type("Box", (), {"y": np.zeros(5)})()

    def load_value(value):
        box.y[:] = value
        return {"y": box.y} if kind == "values" else box

    def reading(y):
        model(np.array(getattr(y, "y", y)))

    table = many([partial(load_value, k) for k in (1, 4)], partial(sample, reading), batch_size=1)
    np.testing.assert_allclose(table["mean_mean"], np.array([1, 4]) * 5 / 5.25, atol=0.06)


def test_a_wrapper_of_a_fit_is_not_passed_over():
    @wraps(sample)
    def shifted(given, **options):
        return sample(model, {"y": given["y"] + 5.25}, **options)

    with pytest.warns(FitWarning, match="one by one"):
        assert many([data(0)], shifted, batch_size=2)["mean_mean"].item() == pytest.approx(5, 0.02)


def test_each_fit_is_charged_its_share_of_the_time(monkeypatch):
    """Each call takes 4 seconds, and a warm-up of 20 iterations takes one call."""
    ticks = itertools.count(0, 4)
    monkeypatch.setattr(devices, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    monkeypatch.setattr(sampler, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(convergence, "time", sampler.time)

    def draws(count):
        how = {"warmup": 20, "max_seconds": 5.5, "target_accept": 0.95, "batch_size": 4}
        table = many([data(1)] * count, measure=lambda x: json.loads(x.attrs["settings"]), **how)
        return table["draws"].tolist()

    with pytest.warns(FitWarning):
        assert (draws(1), draws(4)) == ([100], [500] * 4)


def test_fits_wait_for_room_in_the_hosts_memory(monkeypatch, calls):
    monkeypatch.setattr(devices, "_HOST_BYTES", 1)
    assert many([data(k) for k in range(3)], batch_size=4)["status"].eq("done").all()
    assert {count for count, _ in calls} == {1}


@pytest.mark.parametrize("batch_size", [1, 2])
def test_many_priors_share_one_compilation(tmp_path, batch_size):
    def run(*sds):
        priors = [{"mean": dist.Normal(0.0, sd)} for sd in sds]
        return many({"a": data(3)}, priors=priors, out=tmp_path, batch_size=batch_size)

    run(1.0, 2.0)
    compiled = set(compiling._executables)
    assert run(0.1, 0.3, 0.5, 4.0).index.tolist() == ["a-0", "a-1", "a-2", "a-3"]
    assert set(compiling._executables) == compiled
    assert_posterior(tmp_path / "a-1", 3, prior_sd=0.3)


def test_a_seed_depends_on_the_name_and_the_batchs_seed_alone():
    first, second = (
        many({"a": data(1), "b": data(1)}),
        many({"c": data(2), "b": data(1), "a": data(1)}),
    )
    pd.testing.assert_frame_equal(first, second.loc[["a", "b"]])
    assert first["mean_mean"].nunique() == 2
    assert many({"a": data(1)}, seed=1)["seed"]["a"] != first["seed"]["a"]
    alone = sample(model, data(1), seed=int(first["seed"]["a"]), progress=False)
    assert float(alone["posterior/mean"].mean()) == first["mean_mean"]["a"]


def test_only_what_changed_is_fitted_again(tmp_path):
    def redone(datasets, **options):
        before = {x: x.stat().st_ino for x in tmp_path.glob("*/fit.nc")}
        assert many(datasets, out=tmp_path, **options)["status"].eq("done").all()
        return sorted(
            x.parent.name for x in tmp_path.glob("*/fit.nc") if before.get(x) != x.stat().st_ino
        )

    def edited(spread):
        def own(y):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("mean", dist.Normal(0.0, spread))), obs=y
            )

        return partial(sample, own)

    assert redone({"a": data(1), "b": data(2)}) == ["a", "b"]
    assert redone({"b": data(2), "a": lambda: data(1)}) == []
    assert redone({"a": data(1), "b": data(3)}) == ["b"]
    (tmp_path / "a/fit.nc").unlink()
    assert redone({"a": data(1), "b": data(3)}) == ["a"]
    assert redone({"a": data(1)}, priors={"mean": dist.Normal(0.0, 2.0)}) == ["a"]
    assert redone({"a": data(1)}, fit=edited(1.0)) == ["a"]
    assert redone({"a": data(1)}, fit=edited(1.0)) == []
    assert redone({"a": data(1)}, fit=edited(0.2)) == ["a"]
    assert_posterior(tmp_path / "a", 1, prior_sd=0.2)


def test_names_never_share_or_leave_the_folder(tmp_path):
    (tmp_path / "out/mine").mkdir(parents=True)
    names = ["a/b", "a_b", "A_B", "../up", "batch.csv", "mine"]
    table = many({name: data(k) for k, name in enumerate(names)}, out=tmp_path / "out")
    assert table["folder"].str.casefold().nunique() == len(list(tmp_path.glob("out/*/fit.nc"))) == 6
    assert not list((tmp_path / "out/mine").iterdir())


def test_an_error_in_a_loader_or_a_short_run_is_recorded():
    with pytest.warns(FitWarning, match="2 of 2"):
        table = many([lambda: 1 / 0, data(1)], draws=10)
    assert table["status"].tolist() == ["failed", "not converged"]
    assert table["message"]["0"].startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        (3, {}, "list or a mapping"),
        ([data(1)] * 2, {"priors": [{}] * 3}, "3 sets of priors for 2"),
        ({1: data(1), "1": data(1)}, {}, "same as text"),
        ([data(1)], {"batch_size": 0}, "batch_size must be"),
    ],
)
def test_bad_options_are_named(datasets, options, message):
    with pytest.raises(InputError, match=message):
        many(datasets, **options)
