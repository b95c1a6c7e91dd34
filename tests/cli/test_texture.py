"""`hedgerow texture`, from files to files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from hedgerow.cli.command import main
from hedgerow.formats.series import read_series
from hedgerow.models import texture


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = texture.simulate("series", seed=2)[1]["image"].to_pandas().mask(np.arange(500) == 9)
    days = pd.date_range("2020-01-01", periods=500)
    pd.DataFrame({"day": days, "number": range(500), "flow": series}).to_csv(
        "flow.csv", index=False
    )
    pd.DataFrame({"a": series, "b": -series}).to_csv("two.csv", index=False)
    Path("total.csv").write_text(Path("flow.csv").read_text() + "Total,,12.5\n")
    np.save("flow.npy", series)
    np.save("flat.npy", np.ones((30, 30)))
    return series.values


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.parametrize("file", ["flow.csv", "flow.npy"])
def test_a_series(files, capsys, file):
    assert main(["texture", file, "--out", "out"]) == 0
    assert "A patch was found (p " in capsys.readouterr().out
    assert summary()["p_value"] < 0.001
    table = pd.read_csv("out/probability.csv")
    np.testing.assert_allclose(table["value"], files)
    assert np.mean((table["probability"] > 0.5) != table["index"].between(200, 249)) < 0.02
    np.testing.assert_allclose(summary()["region"], [[200, 250]], atol=6)


@pytest.mark.slow
def test_an_image_with_sizes_a_mask_and_references(files, capsys):
    truth = texture.simulate("textured", shape=(48, 48), size=(16, 24), start=(5, 20))[1]
    clean = texture.simulate("noise", shape=(96, 240), background_phi=0.15)[1]["image"].values
    for name, values in {"cloth": truth["image"].values, "a": clean, "b": clean[::-1].T}.items():
        tifffile.imwrite(f"{name}.tif", (3e4 + 1e3 * values).astype("u2"))
    np.save("mask.npy", np.indices((48, 48))[0] > 44)
    line = (
        "texture cloth.tif --sizes 16,16x24 --reference a.tif --reference b.tif --exclude mask.npy"
    )
    assert main([*line.split(), "--out", "out"]) == 0
    assert "Warning" not in capsys.readouterr().err
    assert summary()["p_value"] == pytest.approx(1 / 21)
    np.testing.assert_allclose(summary()["region"], [[5, 21], [20, 44]], atol=1)
    chances = tifffile.imread("out/probability.tif")
    assert (chances.dtype, chances.shape) == (np.float32, (48, 48))


def test_each_segment_gets_a_row(files, capsys):
    first, second = (texture.simulate("series", seed=k)[1]["image"].values for k in (2, 3))
    np.save("both.npy", np.append(np.roll(first, -100)[:250], np.roll(second, -100)[:250]))
    assert main(["texture", "both.npy", "--patches", "ALL", "--out", "out"]) == 0
    assert "2 patches were found" in capsys.readouterr().out
    table = pd.read_csv("out/patches.csv").sort_values("index")
    np.testing.assert_allclose(
        table[["index_start", "index_stop"]], [[100, 150], [350, 400]], atol=8
    )
    assert table["detected"].all()
    assert ((table["area_lower"] <= 50) & (table["area_upper"] >= 50)).all()


@pytest.mark.slow
def test_a_stack_as_a_volume(files):
    ball = np.linalg.norm(np.indices((32, 32, 32)).T - [12, 16, 18], axis=-1).T < 10
    values = texture.simulate("image", patch=ball, phi=0.166)[1]["image"].values
    tifffile.imwrite("block.tif", values.astype("f4"))
    assert main(["texture", "block.tif", "--volume", "--simulations", "99", "--out", "out"]) == 0
    assert np.mean((tifffile.imread("out/probability.tif") > 0.5) != ball) < 0.06
    centre = pd.read_csv("out/patches.csv")[["z", "row", "col"]]
    np.testing.assert_allclose(centre, [[12, 16, 18]], atol=2)


def test_an_empty_line_in_a_lone_column_keeps_its_place(tmp_path):
    (tmp_path / "a.csv").write_text('level\n1\n2\n\n4\n""\nNA\n7\n')
    np.testing.assert_array_equal(
        read_series(tmp_path / "a.csv").values, [1, 2, np.nan, 4, np.nan, np.nan, 7]
    )
    (tmp_path / "b.csv").write_text("1\n\n2\n\n3\n\n")
    assert read_series(tmp_path / "b.csv").values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("total.csv", "line 502: the row 'Total'"),
        ("two.csv", "Say which column"),
        ("flow.csv --column day", "is not a number"),
        ("flow.npy --column flow", "--column does not apply"),
        ("flow.npy --sizes 600", "larger than the series"),
        ("flow.npy --sizes 16,a", "whole number"),
        ("flow.npy --patches 31", "at most 30"),
        ("flow.npy --phi 0.5", "No stationary field"),
        ("flat.npy", "constant"),
    ],
)
def test_bad_input_gives_one_message(files, capsys, line, message):
    assert main(["texture", *line.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_outlines_its_three_lobes(tmp_path):
    assert main(["demo", "texture", "--out", str(tmp_path / "demo"), "--quiet"]) == 0
    rows, cols = np.ogrid[-38:58, -58:38]
    stain = np.hypot(rows, cols) < 21 + 5 * np.sin(3 * np.arctan2(rows, cols))
    found = tifffile.imread(tmp_path / "demo" / "probability.tif") > 0.5
    assert 2 * np.sum(found & stain) / (found.sum() + stain.sum()) > 0.8
