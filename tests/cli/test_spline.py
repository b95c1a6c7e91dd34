import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedgerow.cli.command import main
from hedgerow.models.spline import program
from tests.helpers import long

DAYS = np.random.default_rng(0).permutation(80)
TRUTH = np.sin(DAYS / 15)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = TRUTH + 0.1 * np.random.default_rng(1).normal(size=80)
    level[3] = np.nan
    table = pd.DataFrame({"day": np.datetime64("2024-01-01") + DAYS, "level": level})
    table.to_csv("t.csv", index=False)
    return table


def test_the_files_of_a_run(table, capsys):
    assert main(["spline", "t.csv", "--derivative", "--peak", "--grid", "11"]) == 0
    assert "Peak at 2024-01-2" in capsys.readouterr().out
    curve = pd.read_csv("hedgerow-t/curve.csv")
    assert list(curve)[:6] == ["x", "y", "mean", "sd", "lower", "upper"]
    assert list(curve["x"]) == list(table["day"].dt.strftime("%Y-%m-%d"))
    np.testing.assert_allclose(curve["y"], table["level"])
    assert (np.abs(curve["mean"] - TRUTH) < 4 * curve["sd"]).all()
    assert (np.abs(curve["derivative"] - np.cos(DAYS / 15) / 15) < 4 * curve["derivative_sd"]).all()
    assert len(pd.read_csv("hedgerow-t/predictions.csv")) == 11
    summary = json.loads(Path("hedgerow-t/summary.json").read_text())
    assert summary["converged"]
    assert summary["parameters"]["noise"]["mean"] == pytest.approx(0.1, abs=0.035)


def test_a_workbook_new_places_and_an_edited_copy(table):
    table.to_excel("t.xlsx", index=False)
    Path("at.csv").write_text("day\n2024-02-01\n2023-12-25\n")
    text = Path(program.__file__).read_text()
    Path("mine.py").write_text(text.replace("HalfCauchy(3.0)", "Uniform(0.01, 0.02)"))
    flags = ["--at", "at.csv", "--model-file", "mine.py", "--method", "quadrature", "--quiet"]
    assert main(["spline", "t.xlsx", *flags]) == 0
    line = np.polyfit(np.delete(DAYS, 3), table["level"].dropna(), 1)
    found = pd.read_csv("hedgerow-t/predictions.csv")["mean"]
    np.testing.assert_allclose(found, np.polyval(line, [31, -7]), atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--y", "height"], "no column 'height'"),
        (["--x", "level", "--y", "level"], "different columns"),
        (["--method", "reml", "--prior", "noise=HalfNormal(1)"], "uses no priors"),
        (["--grid", "1"], "--grid"),
    ],
)
def test_bad_input_gives_one_message(flags, message, capsys):
    assert main(["spline", "t.csv", *flags]) == 2
    assert message in capsys.readouterr().err
    assert not Path("hedgerow-t").exists()


def test_the_demo(capsys):
    assert main(["demo", "spline"]) == 0
    assert "Mauna Loa" in capsys.readouterr().out
    curve = pd.read_csv("hedgerow-demo/curve.csv")
    assert curve["y"].isna().any()
    assert curve["mean"].between(312, 324).all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [long("trials"), "exposure"])
def test_counts_are_answered_on_the_responses_scale(size):
    rng, rate = np.random.default_rng(0), 0.3 + 0.2 * TRUTH
    n = rng.integers(5, 60, 80)
    y = rng.binomial(n, rate) if size == "trials" else rng.poisson(n * rate)
    pd.DataFrame({"x": DAYS, "y": y, "n": n}).to_csv("c.csv", index=False)
    assert main(["spline", "c.csv", f"--{size}", "n", "--no-figure"]) == 0
    curve, truth = pd.read_csv("hedgerow-c/curve.csv"), rate if size == "trials" else n * rate
    assert (np.abs(curve["mean"] - truth) < 4 * curve["sd"]).all()
    assert (curve["sd"] / truth).median() < 0.2


@pytest.mark.slow
def test_a_sum_of_every_kind_of_term():
    rng = np.random.default_rng(0)
    day, hour, (wind, east, north) = (
        rng.integers(700, size=600),
        np.arange(600) % 24,
        rng.random((3, 600)),
    )
    site, season = rng.choice(["=a", "b $x^$"], 600), np.cos((hour - 23.5) * np.pi / 12)
    mean = np.exp(
        1 + np.sin(day / 150) / 2 + season / 2 - wind + 0.5 * (site != "=a") + east * north
    )
    given = {"Day": np.datetime64("2020-01-01") + day, "hour": hour, "wind": wind, "site": site}
    table = pd.DataFrame(given | {"x": east, "y": north, "n": rng.poisson(mean)})
    table.loc[2, "wind"] = np.nan
    table.to_csv("t.csv", index=False, sep=";")
    table[3:6].to_csv("at.csv", index=False)
    line = "spline t.csv --y n --x day --period hour=24 --covariates wind,site --surface x,y"
    assert main([*line.split(), "--at", "at.csv", "--peak", "--derivative", "--out", "o"]) == 0
    curve, terms, new = (pd.read_csv(f"o/{x}.csv") for x in ("curve", "terms", "predictions"))
    assert curve["mean"].isna().to_numpy().nonzero()[0].tolist() == [2]
    assert np.mean((curve["lower"] < mean) & (mean < curve["upper"])) > 0.85
    np.testing.assert_allclose(new["mean"], curve["mean"][3:6])
    assert terms["term"].unique().tolist() == ["Day", "hour", "x:y", "wind", "site"]
    assert terms.query("term == 'site'")["x"].tolist() == ["'=a", "b $x^$"]
    peak = terms.query("term == 'hour'").iloc[0][["peak_lower", "peak_upper"]].astype(float)
    assert any(peak["peak_lower"] < x < peak["peak_upper"] for x in (-0.5, 23.5))
    assert np.ptp(peak.to_numpy()) < 5
    effect = json.loads(Path("o/summary.json").read_text())["covariates"]["wind"]
    assert abs(effect["mean"] + 1) < 3 * effect["sd"] < 0.3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--x day --covariates DAY", "'day' is given twice"),
        ("--x day --by nobody", "nobody"),
        ("--period day=-1", "positive number"),
        ("--surface day", "two columns"),
    ],
)
def test_bad_terms_are_named(flags, message, capsys):
    assert main(["spline", "t.csv", "--y", "level", *flags.split()]) == 2
    assert message in capsys.readouterr().err
