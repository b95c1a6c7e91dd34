"""Designs, scores, executors and dry runs, on a model with a closed form."""

import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from hedgerow.inference import FitWarning, InputError, fit_many, load, read_batch, sample
from hedgerow.inference.batches import digests, executors
from hedgerow.inference.running import loop
from tests.helpers import long


def make_model():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0.0, 2.0))), obs=y)

    return model  # a local function is pickled whole, as a notebook's is


many = partial(fit_many, partial(sample, make_model()), progress=False)
PAIRS = {(level, k): ({"y": np.full(5, level + k)}, level) for level in (1.0, 3.0) for k in (0, 1)}
FACTORS = ("level", "replicate")


def variants(*sds):
    return {f"sd {sd}": {"priors": {"mean": dist.Normal(0.0, sd)}} for sd in sds}


def error(result, truth):
    return {"error": result["posterior/mean"].mean() - truth}


@pytest.fixture
def sampled(monkeypatch):
    """The problems that have reached the sampler."""
    seen, converge = [], loop.converge
    monkeypatch.setattr(loop, "converge", lambda *x: seen.append(x[0]) or converge(*x))
    return seen


def test_a_study_samples_each_cell_once(tmp_path, sampled):
    study = partial(many, PAIRS, factors=FACTORS, out=tmp_path)
    table = study(variants=variants(0.3, 1.0), measure=error)
    assert [*table.columns[:5]] == ["input", "variant", "level", "replicate", "status"]
    shrunk = 5 / (5 + table["variant"].str[3:].astype(float) ** -2)
    exact = shrunk * (table["level"] + table["replicate"]) - table["level"]
    np.testing.assert_allclose(table["error"], exact, atol=0.05)
    assert (len(sampled), table.groupby("input")["seed"].nunique().max()) == (8, 1)

    more = study(variants=variants(0.3, 1.0, 9.0), measure=error)
    assert len(sampled) == 12
    pd.testing.assert_frame_equal(more[more["variant"] != "sd 9.0"].reset_index(drop=True), table)
    pd.testing.assert_frame_equal(read_batch(tmp_path), more)

    rescored = study(variants=variants(9.0), measure=lambda _, truth: {"twice": 2 * truth})
    assert (len(sampled), rescored["twice"].tolist()) == (12, [2, 2, 6, 6])
    assert read_batch(tmp_path)["twice"].notna().tolist() == [False, False, True] * 4
    assert load(tmp_path / table["folder"][0] / "fit.nc").attrs["input"] == "level=1.0,replicate=0"


def test_a_new_truth_or_a_mended_measure_samples_nothing(tmp_path, sampled):
    given = PAIRS[1.0, 0][0]
    with pytest.warns(FitWarning, match="The measure failed. ZeroDivisionError"):
        many([(given, 0.0)], out=tmp_path, measure=lambda _: 1 / 0)
    first, second = (many([(given, x)], out=tmp_path, measure=error) for x in (0.0, 4.0))
    assert (first["error"] - second["error"]).item() == pytest.approx(4)
    assert (len(sampled), "error" in many([given], out=tmp_path)) == (1, False)


def test_a_larger_budget_redoes_only_what_did_not_converge(tmp_path, sampled):
    how = {"out": tmp_path, "variants": {"few": {"max_draws": 30}, "enough": {}}}
    for seconds, count in (500, 2), (400, 2), (900, 3):
        with pytest.warns(FitWarning, match="'0' under 'few', not converged"):
            many([PAIRS[1.0, 0]], max_seconds=seconds, **how)
        assert len(sampled) == count
    how["variants"]["few"]["max_draws"] = 3000
    assert (many([PAIRS[1.0, 0]], **how)["status"].tolist(), len(sampled)) == (["done"] * 2, 4)


def test_the_table_grows_and_keeps_refusals(tmp_path, monkeypatch):
    monkeypatch.setattr("hedgerow.inference.batches.table._PATIENCE", 0)
    file, sets = tmp_path / "batch.csv", [{"y": np.full(5, x)} for x in (np.nan, 1, 2, 3)]
    rows = {"measure": lambda _: {"rows": len(pd.read_csv(file))}, "batch_size": 1}
    with pytest.warns(FitWarning):
        assert many(sets, out=tmp_path, **rows)["rows"][1:].tolist() == [1, 2, 3]
    assert read_batch(tmp_path)["status"].tolist() == ["refused", "done", "done", "done"]


def test_a_measure_overwrites_no_column():
    own = {"status": 1, "mean_mean": 2, "level": 3, "measure_level": 4, "folder": 5}
    row = many({3.0: PAIRS[3.0, 0]}, factors="level", measure=lambda _: own).iloc[0]
    assert (row["status"], row["level"], round(row["mean_mean"])) == ("done", 3.0, 3)
    assert row.filter(like="measure_").tolist() == [1, 2, 3, 4, 5]


def test_a_models_own_pair_of_arrays_stays_its_data():
    model = make_model()
    fit = partial(sample, lambda pair: model(pair[0] + pair[1]))
    found = fit_many(fit, [(np.ones(5), np.ones(5))], progress=False)["mean_mean"]
    assert found.item() == pytest.approx(10 / 5.25, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chians": 2}, "no option 'chians'. Did you mean 'chains'"),
        ({"variants": {"a": {}, "b": {"prior": {}}}}, "Variant 'b': .* Did you mean 'priors'"),
        ({"variants": {"a": {}, "b": {"kernel": "nutz"}}}, "Variant 'b': kernel must be"),
        ({"variants": {"a": {}, "b": {"priors": {"meen": 1.0}}}}, "Did you mean 'mean'"),
        ({"variants": {"a": {"seed": 1}}}, "seed is the whole batch's"),
        ({"variants": ["a"]}, "must map names to options"),
        ({"factors": ["level"]}, "a tuple of 1"),
        ({"factors": ["level", "seed"]}, "a column 'seed' already"),
        ({"measure": lambda: 0}, "measure must be a function"),
    ],
)
def test_a_mistake_fails_once_before_any_fit(options, message, sampled, tmp_path):
    with pytest.raises(InputError, match=message):
        many(PAIRS, out=tmp_path / "out", **options)
    assert not sampled
    assert not [*tmp_path.iterdir()]


def test_a_function_is_the_same_wherever_its_lines_stand():
    def mark(text, file):
        exec(compile(text, file, "exec"), found := {"__name__": "__main__"})
        return digests.code(found["f"])

    assert mark("def f(x): return x + 1", "a") == mark("\n\ndef f(x):\n  return x + 1", "b")
    others = "def f(x): return x + 2", "def f(x): return x - 1", "k = 1\ndef f(x): return x + k"
    others += (
        "k = 2\ndef f(x): return x + k",
        "def f(x): return x + 1",
        "def f(x=0): return x + 1",
    )
    assert len({mark(x, "a") for x in others}) == len(others)


@pytest.mark.parametrize(
    ("count", "size", "workers", "sizes"),
    [(100, 64, 8, {12, 13}), (100, 64, 2, {50}), (130, 64, 2, {32, 33}), (3, 64, 8, {1})],
)
def test_every_worker_gets_a_task(count, size, workers, sizes):
    found = [*executors.chunks(iter(range(count)), size, workers)]
    assert {len(x) for x in found} == sizes
    assert len(found) % min(workers, count) == 0


def test_tasks_hold_every_item_once_and_are_never_too_large():
    for count in range(60):
        found = [*executors.chunks(iter(range(count)), 4, 3)]
        assert [k for x in found for k in x] == [*range(count)]
        assert all(0 < len(x) <= 4 for x in found)


class AtOnce(Executor):
    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", [None, "fork", long("spawn")])
def test_any_executor_takes_a_lambda_and_gives_the_same_table(start, tmp_path):
    study = partial(many, PAIRS, measure=lambda x: {"top": x["posterior/mean"].max()})
    here = study(out=tmp_path / "here")
    pool = ProcessPoolExecutor(1, multiprocessing.get_context(start)) if start else AtOnce()
    with pool:
        pd.testing.assert_frame_equal(study(out=tmp_path / "there", executor=pool), here)


def test_a_dry_run_counts_what_is_due_and_writes_nothing(tmp_path, capsys):
    sets = [{"y": np.ones(size)} for size in (5, 5, 5, 5, 6)]
    many(sets[:1], out=tmp_path)
    before = sorted(tmp_path.rglob("*"))
    groups = many(sets, out=tmp_path, dry_run=True)
    assert groups[["data", "fits"]].values.tolist() == [["5 values", 3], ["6 values", 1]]
    assert "4 to fit, 1 finished before" in capsys.readouterr().out
    assert sorted(tmp_path.rglob("*")) == before
    size = (tmp_path / "0/fit.nc").stat().st_size
    assert groups.attrs["disk"] == pytest.approx(4 * size, rel=0.1)
