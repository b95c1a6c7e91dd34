import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from libpysal import graph, weights

from hedgerow.inference import InputError
from hedgerow.models import ksbound

IDS = ["007", "010", "7", "x y", "é"]
PAIRS = [("010", "007"), ("007", "7"), ("x y", "7"), ("007", "010")]
EDGES = [[0, 1], [0, 2], [2, 3]]
LISTS = {"7": ["007", "x y"], "é": [], "010": ["007"], "007": ["7", "010"], "x y": ["7"]}


def table(**columns):
    return pd.DataFrame({"id": IDS, "y": [3, 0, 5, 2, 1], "n": [4, 6, 5, 8, 3]} | columns)


def prepare(frame=None, **options):
    usual = {"response": "y", "edges": PAIRS} | ({} if "family" in options else {"expected": "n"})
    return ksbound.prepare(table() if frame is None else frame, **usual | options)


def squares(side=4, gap=0.0):
    boxes = [shapely.box(i, j, i + 1 - gap, j + 1 - gap) for i, j in np.ndindex(side, side)]
    names = [f"{k:03}" for k in range(side**2)]
    return gpd.GeoDataFrame({"id": names, "y": np.arange(side**2)}, geometry=boxes)


def edges_of(frame, **options):
    return ksbound.prepare(frame, response="y", equal_sizes=True, **options).origin.edges.tolist()


@pytest.mark.parametrize(
    "edges",
    [
        PAIRS,
        pd.DataFrame(PAIRS, columns=["from", "to"]),
        LISTS,
        weights.W(LISTS, silence_warnings=True),
        graph.Graph.from_dicts(LISTS),
        sp.coo_array(([1, 1, 1, 1, 0], ([1, 0, 2, 4, 1], [0, 2, 3, 4, 3])), (5, 5)),
        pd.DataFrame({a: {b: int(b in own) for b in IDS} for a, own in LISTS.items()}),
    ],
)
def test_every_form_of_neighbours_is_matched_by_id(edges):
    origin = prepare(edges=edges).origin
    assert origin.edges.tolist() == EDGES
    assert list(origin.ids) == IDS
    assert "3 edges, 2 components and 1 island (area 'é')" in origin.notes[0]


def test_whole_numbers_are_the_same_id_in_any_type():
    frame = table(id=[10.0, 20.0, 30.0, 40.0, 50.0])
    assert prepare(frame, edges=[(20, "10"), (50.0, 40)]).origin.edges.tolist() == [[0, 1], [3, 4]]


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_contiguity_equals_libpysals_on_a_real_map(rule):
    from libpysal import examples

    counties = gpd.read_file(examples.get_path("sids2.shp")).assign(y=1)
    theirs = graph.Graph.build_contiguity(counties, rook=rule == "rook").sparse
    assert edges_of(counties, contiguity=rule) == sorted(
        np.argwhere(sp.triu(theirs).toarray()).tolist()
    )


@pytest.mark.parametrize(("rule", "count"), [("queen", 42), ("rook", 24)])
def test_small_gaps_and_overlaps_are_snapped(rule, count):
    exact = edges_of(squares(), contiguity=rule, snap=0)
    assert len(exact) == count
    assert edges_of(squares(gap=2e-4), contiguity=rule) == exact
    assert edges_of(squares(gap=-2e-4), contiguity=rule) == exact
    assert edges_of(squares(gap=0.02), contiguity=rule, snap=0.04) == exact
    with pytest.raises(InputError, match="raise snap"):
        edges_of(squares(gap=0.02), contiguity=rule)


def test_a_map_is_joined_by_id_and_its_borders_are_kept():
    shapes = squares()
    frame = pd.DataFrame(shapes[["id", "y"]]).iloc[[5, 0, 1, 4]]
    shuffled = shapes.rename(columns={"id": "code"}).sample(frac=1, random_state=0)
    origin = ksbound.prepare(
        frame, response="y", equal_sizes=True, map=shuffled, map_id="code", contiguity="rook"
    ).origin
    assert origin.edges.tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    polygons, borders = origin.shapes.geometries()
    assert shapely.equals(polygons, shapes.geometry.values[[5, 0, 1, 4]]).all()
    assert shapely.hausdorff_distance(borders[0], shapely.LineString([(1, 1), (1, 2)])) < 0.01
    assert "and 6 more" in " ".join(origin.notes)


def test_edges_between_polygons_that_do_not_meet_still_get_a_line():
    data = ksbound.prepare(
        squares(), response="y", equal_sizes=True, edges=[("000", "002"), ("000", "001")]
    )
    assert (shapely.length(data.origin.shapes.geometries()[1]) > 0.3).all()


def test_polygons_that_cover_others_are_refused_by_name():
    for name, shape in ("state", shapely.box(0, 0, 4, 2)), ("copy", shapely.box(0, 0, 1, 1)):
        extra = gpd.GeoDataFrame({"id": [name], "y": [9]}, geometry=[shape])
        with pytest.raises(InputError, match=f"cover one another: see .*'{name}'\\. Remove"):
            edges_of(pd.concat([squares(), extra], ignore_index=True))


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_neighbours_meet_across_the_antimeridian(rule):
    shapes = squares().set_crs(4326)
    moved = [shapely.affinity.translate(x, 178 - 360 * (x.bounds[0] >= 2)) for x in shapes.geometry]
    assert edges_of(shapes.set_geometry(moved), contiguity=rule) == edges_of(
        shapes, contiguity=rule
    )


def test_sizes_categories_and_missing_responses():
    frame = pd.DataFrame(
        {
            "y": [2, 4, None, 0, 6, 1, 3, 2],
            "n": [10, 30, 20, 0, 40, 20, 20, 60],
            "k": [10, 2, 9] * 2 + [2, 9],
        }
    )
    data = ksbound.prepare(frame, response="y", population="n", categorical=["k"], edges=[(0, 1)])
    np.testing.assert_allclose(data.origin.size, frame["n"] * 0.1)
    assert data.observed.tolist() == [True, True, False, False] + [True] * 4
    assert data.origin.names == ("k[9]", "k[10]")
    assert data.covariates[:3].tolist() == [[0, 1], [0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (None, {"edges": [("007", "10")]}, "lacks id '10' of the edges. It has '010'"),
        (None, {"edges": {"007": ["010"], "010": ["007"]}}, "graph lacks ids '7', 'x y', 'é'"),
        (None, {"edges": [("007", "007")]}, "No two areas"),
        (None, {"edges": [("007", "010", "7")]}, "two columns of ids"),
        (None, {"edges": sp.eye_array(4)}, r"shape \(4, 4\), for 5 areas"),
        (None, {"expected": None}, "population=COL.*equal_sizes=True"),
        (None, {"edges": None}, "need neighbours"),
        (None, {"edges": None, "map": squares()}, "map lacks ids '7', 'x y', 'é'"),
        (table(id=["a", "b", "a", "c", "d"]), {}, "repeats id 'a'.* rows 1, 3"),
        (table(id=["a", "b", None, "c", "d"]), {}, "id is missing .* row 3"),
        (
            table(y=[3, 7, 5, 2, 1]),
            {"family": "binomial", "trials": "n"},
            "area '010': it has 7 of 6",
        ),
        (None, {"family": "binomial"}, "takes trials"),
        (None, {"family": "gaussian", "expected": "n"}, "takes no column of sizes"),
        (table(n=[4, 0, 0, 8, 3]), {}, "positive where 'n' is zero. See area '7'"),
        (table(n=[4, None, 1, 8, 3]), {}, "'n' is needed .* '010'"),
        (table(n=[4, -1, 1, 8, 3]), {}, "must not be negative"),
        (table(y=[3, 0.5, 5, -2, 1]), {}, "counts.* areas '010', 'x y'"),
        (table(y=[3, 0, "many", 2, 1]), {}, "area '7': it has many"),
        (table(y=[3, 0, np.inf, 2, 1]), {}, "finite"),
        (table(y=0), {}, "zero or missing everywhere"),
        (table(y=1.5), {"family": "gaussian"}, "constant"),
        (table(y=[3, None, None, None, 1]), {}, "Too few areas"),
        (table(y=[8, 12, 10, 16, 6]), {"family": "gaussian", "covariates": ["n"]}, "exactly"),
        (table(z=[9, 13, 11, 17, 7]), {"covariates": ["n", "z"]}, "'n', 'z' are collinear"),
        (table(z=2), {"covariates": ["z"]}, "'z' .* constant"),
        (table(z=[1, 2, None, 4, 5]), {"covariates": ["z"]}, "'z' is missing for area '7'"),
        (table(z=list("ababa")), {"covariates": ["z"]}, "name it as categorical"),
        (None, {"covariates": ["y"]}, "is the response"),
        (None, {"response": "deaths"}, "no column 'deaths'. Its columns are 'id', 'y', 'n'"),
        (
            squares().set_geometry([None, *squares().geometry[1:]]),
            {"expected": None, "equal_sizes": True},
            "'000' has none",
        ),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(InputError, match=message):
        prepare(frame, **options)


def test_absurd_sticks_are_refused():
    with pytest.raises(InputError, match="sticks"):
        prepare(sticks=10**9)


def test_float32_is_refused_for_counts_that_it_cannot_resolve():
    data = prepare(table(y=np.array([3, 1, 5, 2, 1]) * 10**6, n=2e6))
    with pytest.raises(InputError, match="float64"):
        ksbound.fit(data, sampler="truncated", dtype="float32", progress=False)
