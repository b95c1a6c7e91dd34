"""Every experiment's quick mode, and the checks that they rest on."""

import importlib
import sys
import time

import numpy as np
import pandas as pd
import pytest

from experiments import boundary_baselines as baselines
from experiments import calibration, spline_against_gcv
from experiments.study import Study, parser


@pytest.mark.parametrize(
    ("name", "first_row", "figures"),
    [
        ("boundary_accuracy", "B2 | 2 |", 0),
        ("boundary_coins", "2 | 2 | 0.9", 0),
        ("boundary_coverage", "sharp, 4 | 2 |", 0),
        ("boundary_edges", "30 | 2 |", 0),
        ("boundary_fields", "apart | 59 | 1.00 |", 0),
        ("calibration", "boundary, table, weak | 2 |", 1),
        ("defaults", "spline: rows doubled | 2 |", 0),
        ("horseshoe_recovery", "signal1, constant, 1 | 2 |", 0),
        ("horseshoe_sources", "white noise | 2 |", 0),
        ("ksbound_recovery", "districts, poisson, 50 | 2 |", 0),
        ("spline_against_gcv", "20 | 2 |", 1),
        ("spline_additive", "gaussian | 2 |", 0),
        ("spline_coverage", "sine, 0.3 | 2 |", 0),
        ("texture_power", "series nulls | 2 |", 1),
        ("texture_recovery", "the paper's series | 2 | 0.9", 0),
        ("texture_shapes", "disc, white | 2 | 0.9", 0),
    ],
)
@pytest.mark.long
def test_the_quick_mode_writes_its_table(name, first_row, figures, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    assert not importlib.import_module(f"experiments.{name}").main()
    (table,) = tmp_path.glob("*/table.md")
    assert table.read_text("utf-8").splitlines()[2].startswith(f"| {first_row}")
    assert len(list(table.parent.glob("*.png"))) == figures


def test_a_study_goes_on_where_it_was_stopped(tmp_path, monkeypatch):
    calls = []

    def trial(seed):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"square": seed**2}

    def run(*flags):
        return Study("s", parser("", 6).parse_args(["--out", str(tmp_path), *flags])).run(
            {"row": trial}
        )["row"]

    with pytest.raises(KeyboardInterrupt):
        run()
    assert run()["square"].tolist() == [0, 1, 4, 9, 16, 25]
    assert calls == [0, 1, 2, 3, 3, 4, 5]
    clock = iter(range(0, 10**6, 40))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    assert len(run("--count", "100", "--minutes", "1")) == 10


@pytest.mark.parametrize(
    ("shift", "width", "passes"), [(0, 1, True), (0.5, 1, False), (0, 0.6, False), (0, 1.6, False)]
)
@pytest.mark.parametrize("tied", [False, True])
def test_ranks_tell_a_right_posterior_from_a_wrong_one(shift, width, passes, tied):
    rng = np.random.default_rng(0)
    truth, draws = rng.normal(size=(200, 3)), rng.normal(shift, width, (200, 3, 400))
    truth, draws = (np.round(2 * x) if tied else x for x in (truth, draws))
    ranks = [
        [calibration.rank(truth[k, j], draws[k, j], 99, rng) for j in range(3)] for k in range(200)
    ]
    assert (calibration.p_value(pd.DataFrame(ranks)) > 0.002) == passes


@pytest.mark.parametrize("split", [baselines.maximum_contrast, baselines.change_point])
def test_the_baselines_find_a_clean_disc(split):
    rows, cols = np.indices((200, 200)) / 200 - 0.5
    points = (cols + 1j * rows).ravel()
    values = 1.0 * (np.abs(points) < 0.3)
    radii = baselines.smoothed(baselines.along_rays(points, values, split), 31)
    assert radii == pytest.approx(0.3, abs=0.003)
    assert np.mean(baselines.otsu(values.reshape(200, 200)).ravel() != values) < 0.005


def test_gcv_equals_scipys_where_its_score_has_one_minimum():
    x, (y, _) = spline_against_gcv.sine_pair(50, 1)
    theirs = spline_against_gcv.make_smoothing_spline(x, y)(spline_against_gcv.FINE)
    assert spline_against_gcv.by_gcv(x, y)[0] == pytest.approx(theirs, abs=0.01)
