import json

import geopandas as gpd
import pytest
import shapely

from hedgerow.formats import maps
from hedgerow.formats.dialect import Dialect
from hedgerow.formats.errors import FormatError
from hedgerow.formats.ids import respellings
from hedgerow.formats.neighbours import read_neighbours

IDS = ["01", "02", "north", "south"]
BOXES = [shapely.box(500_000 + 1000 * i, 0, 501_000 + 1000 * i, 1000) for i in range(3)]


def neighbours(tmp_path, text, name="e.csv"):
    (tmp_path / name).write_text(text)
    return read_neighbours(tmp_path / name, IDS, Dialect(), []).edges


@pytest.mark.parametrize(
    "text",
    [
        "north,south\n01,02\n",
        "from,to\nnorth,south\n01,02\n",
        "Neighbours\n\nleft;right\nnorth;south\n01;02\n",
        "0,1\nnorth,south\n01,02\n",
        ",p,q\n0,north,south\n1,01,02\n",
        "weight\tfocal\tneighbor\n1\tnorth\tsouth\n1\t01\t02\n",
        "north south\n01 02\n",
    ],
)
def test_an_edge_table_loses_no_row(tmp_path, text):
    assert neighbours(tmp_path, text).tolist() == [["north", "south"], ["01", "02"]]


@pytest.mark.parametrize("first", ["3", "0 3 layer CODE"])
def test_gal_files_keep_islands_and_zeros(tmp_path, first):
    found = neighbours(
        tmp_path, f"{first}\r\n01 1\r\nnorth\r\n02 0\r\n\r\nnorth 1\r\n01\r\n", "e.gal"
    )
    assert found == {"01": ["north"], "02": [], "north": ["01"]}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("e.csv", "a,b\n7,8\n", "none of the areas' ids"),
        ("e.csv", "a,b\n01,02\nnorth,\n", "line 3: an edge needs two ids"),
        ("e.csv", "01\n02\n", "two columns of ids"),
        ("e.gal", "2\n01 1\n02\n", "promises 2 areas, and lists 1"),
        ("e.gal", "2\n01 1\n02\n02 3\n01", "'02' lacks"),
        ("e.gal", "a,b\n", "not a GAL file"),
    ],
)
def test_bad_neighbours_are_named(tmp_path, name, text, message):
    with pytest.raises(FormatError, match=message):
        neighbours(tmp_path, text, name)


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".gpkg"])
def test_map_files_keep_ids_as_text(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    columns = {"code": ["01", "02", "é"], "number": [7, 8, None], "rate": [1.234, 0.5, 2.0]}
    gpd.GeoDataFrame(columns, geometry=BOXES, crs="EPSG:32631").to_file(path)
    table = maps.attributes(maps.read_map(path), path, Dialect())
    assert table.column("code").text() == columns["code"]
    assert table.column("number").text() == ["7", "8", ""]
    assert table.column("rate").numbers().tolist() == columns["rate"]


def test_bad_map_files_are_named(tmp_path):
    frame = gpd.GeoDataFrame(geometry=BOXES, crs="EPSG:32631")
    for layer in ("towns", "counties"):
        frame.to_file(tmp_path / "two.gpkg", layer=layer)
    frame.to_file(tmp_path / "lone.shp")
    (tmp_path / "lone.dbf").unlink()
    (tmp_path / "cut.geojson").write_text(frame.to_json()[:150])
    (tmp_path / "odd.geojson").write_text(frame.to_json().replace('"Feature"', '"feature"', 1))
    causes = {
        "odd.geojson": "only 2 of its 3",
        "two.gpkg": "2 layers",
        "lone.shp": "lone.dbf",
        "cut.geojson": "damaged",
        "no.shp": "no such",
    }
    for name, cause in causes.items():
        with pytest.raises(FormatError, match=cause):
            maps.read_map(tmp_path / name)


def test_geojson_is_written_in_degrees(tmp_path):
    crs = gpd.GeoSeries(BOXES, crs="EPSG:32631").crs.to_wkt()
    maps.write_map(tmp_path / "m.geojson", {"id": ["01", "02", "03"]}, BOXES, crs)
    first = json.loads((tmp_path / "m.geojson").read_text())["features"][0]
    assert first["properties"] == {"id": "01"}
    assert shapely.geometry.shape(first["geometry"]).bounds[:2] == pytest.approx((3, 0))


def test_zeros_come_back_unless_they_tell_two_areas_apart():
    assert respellings(["1", "20"], ["01", "20"], ["1.0"]) == dict.fromkeys(
        ["1", "01", "1.0"], "01"
    )
    assert respellings(["1", "01"], ["001"]) == {}


def test_a_map_cannot_name_another_file_to_read(tmp_path):
    gpd.GeoDataFrame(geometry=BOXES, crs="EPSG:32631").to_file(tmp_path / "other.gpkg")
    layer = f'<OGRVRTLayer name="other"><SrcDataSource>{tmp_path}/other.gpkg</SrcDataSource>'
    (tmp_path / "m.json").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTLayer></OGRVRTDataSource>")
    with pytest.raises(FormatError, match="does not match its ending"):
        maps.read_map(tmp_path / "m.json")


def test_too_many_areas(tmp_path, monkeypatch):
    gpd.GeoDataFrame(geometry=BOXES, crs="EPSG:32631").to_file(tmp_path / "m.gpkg")
    monkeypatch.setattr(maps, "MOST_AREAS", 2)
    with pytest.raises(FormatError, match="3 areas or more; the limit is 2"):
        maps.read_map(tmp_path / "m.gpkg")


def test_a_gwt_file_is_a_list_of_pairs(tmp_path):
    found = neighbours(tmp_path, "0 4 layer CODE\n01 02  1.5\nnorth 01 2e3\n", "e.GWT")
    assert found.tolist() == [["01", "02"], ["north", "01"]]


def test_ids_that_look_the_same_match():
    one, other = ["Cura\xe7ao", "New York"], ["Curac\u0327ao", "New\xa0York"]
    full = respellings(one, other)
    assert [full.get(x, x) for x in one] == [full.get(x, x) for x in other]


@pytest.mark.parametrize("ids", [["01", "b", "c"], [30, 10, 20]])
def test_a_features_id_is_a_column(ids, tmp_path):
    frame = gpd.GeoDataFrame({"y": [1, 2, 3]}, geometry=BOXES, index=ids)
    content = json.loads(frame.to_json())
    for feature, name in zip(content["features"], ids, strict=True):
        feature["id"] = name
    (path := tmp_path / "m.geojson").write_text(json.dumps(content))
    table = maps.attributes(maps.read_map(path), path, Dialect())
    assert table.column("id").text() == list(map(str, ids))
    assert table.column("y").text() == ["1", "2", "3"]
