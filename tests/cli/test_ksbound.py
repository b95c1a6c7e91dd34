import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from hedgerow.cli.areas import read_areas
from hedgerow.cli.command import _parser, main
from hedgerow.models.ksbound import program

ROW, COL = np.divmod(np.arange(36), 6)
IDS = [f"{k:03}" for k in range(36)]
OPTIONS = ["--response", "cases", "--expected", "e", "--covariates", "x", "--categorical", "kind"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, kind = rng.normal(size=36), rng.choice(["none", "some"], 36)
    cases = rng.poisson(60 * np.exp(0.2 * x + (COL > 2)))
    table = pd.DataFrame({"code": IDS, "cases": cases, "e": 60, "x": x, "kind": kind})
    shapes = gpd.GeoDataFrame(table, geometry=shapely.box(COL, ROW, COL + 1, ROW + 1), crs=4326)
    shapes.to_file("whole.gpkg")
    shapes[["code", "geometry"]][::-1].to_file("shapes.shp")
    table.to_csv("t.csv", index=False)
    pairs = [(k, k + 1) for k in range(36) if COL[k] < 5] + [(k + 6, k) for k in range(30)]
    Path("e.csv").write_text("".join(f"{IDS[a]},{IDS[b]}\n" for a, b in pairs))


def read(folder, name):
    return pd.read_csv(f"{folder}/{name}.csv", dtype={"id": str, "id_a": str, "id_b": str})


@pytest.mark.slow
@pytest.mark.long
def test_the_same_map_from_three_kinds_of_file(capsys):
    rook = ["--id", "code", "--contiguity", "rook"]
    assert main(["ksbound", "whole.gpkg", *rook, *OPTIONS, "--out", "a"]) == 0
    assert "6 of 60 edges are boundaries" in capsys.readouterr().out
    assert main(["ksbound", "t.csv", "--map", "shapes.shp", *rook, *OPTIONS, "--out", "b"]) == 0
    assert main(["ksbound", "t.csv", "--edges", "e.csv", *OPTIONS, "--out", "c"]) == 0
    areas, edges = read("a", "areas"), read("a", "edges")
    assert list(areas)[:7] == ["id", "fitted", "lower", "upper", "p_exceed", "observed", "expected"]
    assert list(areas["id"]) == IDS
    assert list(edges)[:5] == ["id_a", "id_b", "p_differ", "p_differ_prior", "p_jump"]
    assert edges.equals(read("b", "edges"))
    assert edges.equals(read("c", "edges"))
    assert sorted(read("a", "boundaries")["id_a"]) == IDS[2::6]
    assert list(read("a", "coefficients")["name"]) == ["intercept", "x", "kind[some]"]
    borders = gpd.read_file("b/edges.geojson").query("boundary")
    np.testing.assert_allclose(borders.total_bounds, [3, 0, 3, 6], atol=0.01)
    assert list(gpd.read_file("b/areas.geojson")["id"]) == IDS
    summary = json.loads(Path("c/summary.json").read_text())
    assert (summary["converged"], summary["boundaries"]) == (True, 6)
    assert not Path("c/areas.geojson").exists()


def long_table(dates):
    """The right half's risk rises in the last period. One row is missing, and all are shuffled."""
    rows = pd.concat([pd.read_csv("t.csv", dtype=str).assign(when=x) for x in dates])
    risk = np.exp(np.concatenate([0 * COL, 0.2 + 0 * COL, 0.2 + (COL > 3)]))
    rows["cases"] = np.random.default_rng(0).poisson(60 * risk)
    rows[1:].sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    return rows[1:]


@pytest.mark.slow
def test_a_long_table_gives_changes_and_a_geopackage(capsys):
    rows = long_table(["30/11/2019", "31/12/2019", "31/01/2020"])
    flags = ["--map", "shapes.shp", "--contiguity", "rook", "--threshold", "2", "--out", "a"]
    assert main(["ksbound", "long.csv", "--time", "when", *OPTIONS[:4], *flags]) == 0
    assert "against the common trend: 12 in 2020-01-31." in capsys.readouterr().out
    areas = read("a", "areas").sort_values(["time", "id"])
    np.testing.assert_array_equal(areas["observed"], [np.nan, *rows["cases"]])
    np.testing.assert_allclose(areas["p_exceed"], [*[0] * 72, *(COL > 3)], atol=0.02)
    changes = read("a", "changes").query("changed")
    assert sorted(changes["id"]) == [x for x, col in zip(IDS, COL, strict=True) if col > 3]
    assert set(changes["previous"]) == {"2019-12-31"}
    assert changes["change"].mean() == pytest.approx(1, abs=0.12)
    lines = gpd.read_file("a/results.gpkg", layer="boundaries")
    np.testing.assert_allclose(lines.total_bounds, [4, 0, 4, 6], atol=0.01)
    assert list(lines["time"]) == ["2020-01-31"] * 6
    drawn = gpd.read_file("a/results.gpkg", layer="areas")
    np.testing.assert_allclose(drawn.bounds["minx"], COL[drawn["id"].astype(int)])


@pytest.mark.parametrize(
    ("dates", "flags", "message"),
    [
        ([2001, 2002, 2003], [], "name their column with --time COL"),
        ([2001, 2002, 2002.0], ["--time", "when"], ", 2002'"),
        ([2001, "", 2003], ["--time", "when"], "'when' is missing for"),
    ],
)
def test_a_bad_long_table_is_refused(dates, flags, message, capsys):
    long_table(dates)
    assert main(["ksbound", "long.csv", "--edges", "e.csv", *OPTIONS[:4], *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_an_edited_copy_and_a_short_run():
    Path("mine.py").write_text(Path(program.__file__).read_text().replace("10.0, 10.0", "1e4, 1e5"))
    short = ["--model-file", "mine.py", "--draws", "30", "--warmup", "100", "--jump", "5"]
    assert main(["ksbound", "t.csv", "--edges", "e.csv", "--reach", "1", *OPTIONS, *short]) == 3
    summary = json.loads(Path("hedgerow-t/summary.json").read_text())
    assert summary["parameters"]["concentration"]["mean"] == pytest.approx(0.1, abs=0.005)
    assert summary["boundaries"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["t.csv"], "need neighbours"),
        (["t.csv", "--edges", "e.csv", "--covariates", "kind"], "give it to --categorical"),
        (["t.csv", "--edges", "e.csv", "--id", "e"], "holds none of the areas' ids"),
        (["t.csv", "--map", "shapes.shp", "--id", "x"], "--map-id"),
        (
            ["t.csv", "--edges", "e.csv", "--family", "binomial", "--trials", "e"],
            "above its trials",
        ),
        (["whole.gpkg", "--edges", "e.csv"], "with --id"),
        (["whole.gpkg", "--jump", "-1"], "from 0 up"),
    ],
)
def test_bad_input_gives_one_message(arguments, message, capsys):
    assert main(["ksbound", *arguments, "--response", "cases"]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("hedgerow-*"))


@pytest.mark.long
def test_the_demo(capsys):
    assert main(["demo", "ksbound", "--draws", "50", "--warmup", "50"]) == 3
    assert "100 areas, 245 edges" in capsys.readouterr().out
    assert Path("hedgerow-demo/figure.png").stat().st_size > 50_000


@pytest.mark.slow
def test_a_table_from_a_spreadsheet_finds_its_map():
    """Its ids have lost their zeros, and its text would be a formula in a cell or a label."""
    table = pd.read_csv("t.csv").rename(columns={"x": "=x", "cases": r"$\nosuch$"})
    table[::-1].to_excel("t.xlsx", index=False, header=[f" {name}" for name in table])
    gpd.read_file("shapes.shp").to_crs(3857).to_file("projected.gpkg")
    flags = ["--response", r"$\nosuch$", "--expected", "e", "--covariates", "=x", "--out", "a"]
    assert main(["ksbound", "t.xlsx", "--map", "projected.gpkg", "--edges", "e.csv", *flags]) == 0
    assert list(read("a", "areas")["id"]) == IDS[::-1]
    assert sorted(read("a", "boundaries")[["id_a", "id_b"]].min(axis=1)) == IDS[2::6]
    assert list(read("a", "coefficients")["name"]) == ["intercept", "'=x"]


def test_counts_need_sizes_and_the_message_names_flags(capsys):
    assert main(["ksbound", "t.csv", "--edges", "e.csv", "--response", "cases"]) == 2
    assert "--population COL; or, if all areas are equal in size, set --equal-sizes." in (
        capsys.readouterr().err
    )


@pytest.mark.parametrize("flags", [[], ["--id", "name"]])
def test_a_gal_header_names_the_column_of_its_ids(flags):
    Path("a.csv").write_text("name,row,key,y\na,1,3,5\nb,2,1,6\nc,3,2,7\n")
    Path("a.gal").write_text("0 3 layer KEY\n1 1\n3\n2 0\n\n3 1\n1\n")
    line = ["ksbound", "a.csv", "--edges", "a.gal", "--response", "y", *flags]
    _, _, (a, b, c), given = read_areas(_parser().parse_args(line))
    assert given["edges"] == {a: [b], b: [a], c: []}
