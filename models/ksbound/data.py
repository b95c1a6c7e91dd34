"""Check the user's table and map, and make the model's data of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...inference.errors import InputError
from ...inference.settings import one_of, whole_number
from .areas import FAMILIES, Areas, Origin, make_areas
from .maths.modes import smooth_modes
from .preparation.columns import Columns, check_independent, column
from .preparation.ids import as_ids, find, listed, unique_ids
from .preparation.neighbours import given_edges, outline, tidy
from .preparation.periods import Panel, panel_of
from .preparation.polygons import Polygons
from .sampler.starts import regress

_SIZES = {"gaussian": (), "binomial": ("trials",)}
_MOST_NEIGHBOURS = 300
_LONG = " If an area has a row for each period, name their column with time=COL."


def prepare(
    areas: Any,
    *,
    response: Any,
    id: Any = None,
    edges: Any = None,
    map: Any = None,
    map_id: Any = None,
    contiguity: str = "queen",
    snap: float | None = None,
    covariates: Sequence[Any] = (),
    categorical: Sequence[Any] = (),
    family: str = "poisson",
    expected: Any = None,
    population: Any = None,
    trials: Any = None,
    sticks: int | None = None,
    equal_sizes: bool = False,
    fill_values: str = "mask",
    reach: int | str = "any",
    time: Any = None,
    smooth: bool = False,
) -> Areas:
    """Make the data for `model` and `fit`. Columns are given by name.

    Args:
        areas: a DataFrame, GeoDataFrame or mapping of columns, with a row for each area, or
            with `time` for each area and period. Pairs without a row are estimated.
        response: counts, or for the Gaussian family any numbers. NaN is not fitted, but estimated.
        id: by default the column "id", or else the index. Ids become text.
        edges: two columns of ids; a mapping from each id to its neighbours'; a libpysal graph; or a
            SciPy sparse matrix, which has no ids and so must be in the table's order.
        map: a GeoDataFrame of polygons, joined by its column `map_id` (by default, like `id`).
            Polygons give the neighbours, unless `edges` does.
        contiguity: "queen", for which a shared corner is enough, or "rook".
        snap: the widest gap between neighbours, in the map's units; by default a thousandth of a
            typical area's width.
        covariates, categorical: columns of numbers, and of categories.
        family: "poisson", "negative-binomial", "binomial" or "gaussian".
        expected, population: for counts, the expected count, or what it is proportional to.
        trials: for the binomial family.
        sticks: where to truncate the paper's prior; by default, so that it errs by at most 0.01.
        equal_sizes: for counts without `expected` or `population`, that all areas expect as many.
        fill_values: whether to "mask" or "keep" undeclared fills, such as -9999.
        reach: "any", for clusters of any size; or 1, for the paper's, which `sticks` implies.
        time: the column of periods: numbers, dates, or text.
        smooth: whether to add a smooth part, so that a gradient is not taken for jumps.

    Example:
        >>> data = prepare(counties, response="deaths", population="births", id="fips")
    """
    one_of("family", family, FAMILIES)
    one_of("contiguity", contiguity, ("queen", "rook"))
    table = _as_table(areas)
    reach, notes = one_of("reach", reach, ("any", 1)) if sticks is None else 1, []
    rows = _ids_of(table, id, "the table", _LONG if time is None else None)
    panel, names = Panel(rows, (), np.arange(len(rows))), rows
    if time is not None:
        panel, names = panel_of(rows, column(table, time), notes)
    ids, columns = panel.areas, Columns(table, names, fill_values)
    sizes = {"expected": expected, "population": population, "trials": trials}
    role = _role(family, sizes, equal_sizes)
    y = columns.response(response, family, sizes.get(role))
    if role:
        size = columns.size(role, sizes[role], response, y)
    else:
        size = np.full(len(y), 1.0 if family == "gaussian" else np.nansum(y) / max(sum(y >= 0), 1))
    numeric, categorical = (
        [x] if isinstance(x, str) else list(x) for x in (covariates, categorical)
    )
    if response in (*numeric, *categorical):
        raise InputError(f"'{response}' is the response, so it cannot be a covariate too.")
    x, more = columns.covariates(numeric, categorical)
    notes += [*more, *columns.notes]

    firsts = table.iloc[np.unique(panel.nodes % len(ids), return_index=True)[1]]
    geometry = _geometry(firsts, ids, map, id if map_id is None else map_id, map_id is None, notes)
    polygons = None if geometry is None else Polygons(geometry, ids, snap)
    pairs = _edges(ids, edges, polygons, contiguity, notes)
    matrix = np.column_stack([np.empty((len(rows), 0)), *x.values()])
    origin = Origin(
        np.resize(ids, panel.size),
        panel.edges(pairs),
        family,
        str(response),
        panel.spread(y),
        np.ones(panel.size) if family == "gaussian" else panel.spread(size),
        tuple(x),
        panel.filled(matrix),
        polygons and polygons.shapes(pairs),
        periods=panel.periods,
        modes=smooth_modes(pairs, len(ids)) if one_of("smooth", smooth, (False, True)) else None,
    )
    _check_informative(origin)
    if (empty := ~origin.observed).any():
        notes.append(f"With no data of their own, but estimated: {listed(origin.nodes[empty])}.")
    sticks = None if sticks is None else whole_number("sticks", sticks, 1)
    data = make_areas(replace(origin, notes=(*notes,)), reach, sticks)
    if family == "gaussian" and regress(data).spread < 1e-8 * data.scale:
        raise InputError(
            f"The covariates give '{response}' exactly, so there is no noise to model."
        )
    return data


def _as_table(areas: Any) -> pd.DataFrame:
    if isinstance(areas, Mapping):
        try:
            areas = pd.DataFrame(areas)
        except ValueError as error:
            raise InputError(f"areas is not a table: {error}.") from error
    if not isinstance(areas, pd.DataFrame):
        raise InputError(f"areas must be a DataFrame or a mapping, not {type(areas).__name__}.")
    if areas.empty:
        raise InputError("The table of areas is empty.")
    return areas


def _ids_of(table: pd.DataFrame, name: Any, where: str, repeated: str | None = "") -> np.ndarray:
    """`repeated` is the advice for an id that repeats, or None if ids may."""
    name = "id" if name is None and "id" in table.columns else name
    if name is None or (name == table.index.name and name not in table.columns):
        values, where = table.index, f"{where}'s index"
    else:
        values, where = column(table, name, where.capitalize()), f"{where}'s column '{name}'"
    return as_ids(values, where) if repeated is None else unique_ids(values, where, repeated)


def _role(family: str, sizes: dict[str, Any], equal_sizes: bool) -> str:
    """Which kind of size was given, if any."""
    given = [role for role, name in sizes.items() if name is not None]
    allowed = _SIZES.get(family, ("expected", "population"))
    if len(given) > 1 or set(given) - set(allowed) or (family == "binomial" and not given):
        raise InputError(
            f"The {family} family takes {' or '.join(allowed) or 'no column of sizes'}, and was "
            f"given {' and '.join(given) or 'none'}."
        )
    if given and equal_sizes:
        raise InputError(f"Give either {given[0]} or equal_sizes, not both.")
    if not (given or equal_sizes or family == "gaussian"):
        raise InputError(
            "Counts need each area's size, or boundaries would show differences in size and not in "
            "risk. Name its column with expected=COL or population=COL; or, if all areas are equal "
            "in size, set equal_sizes=True."
        )
    return "".join(given)


def _geometry(
    table: Any, ids: np.ndarray, map: Any, name: Any, guessed: bool, notes: list[str]
) -> Any:
    """The polygons in the table's order, if there are any."""
    if map is None:
        if not guessed:
            raise InputError("map_id names a column of the map, and no map was given.")
        if not getattr(table, "active_geometry_name", None):
            return None
        return table.geometry if table.geom_type.str.contains("Polygon").any() else None
    if not getattr(map, "active_geometry_name", None):
        raise InputError(f"map must be a GeoDataFrame of polygons, not {type(map).__name__}.")
    if name is None and "id" not in map.columns and isinstance(map.index, pd.RangeIndex):
        raise InputError("Areas are matched by id. Name the id columns with id and map_id.")
    own = _ids_of(map, name, "the map")
    rows = find(ids, own, "the table", "the map")
    if len(extra := np.delete(own, rows)):
        notes.append(f"Left out, since the table has no row for them: the map's {listed(extra)}.")
    return map.geometry.iloc[rows]


def _edges(
    ids: np.ndarray, edges: Any, polygons: Polygons | None, contiguity: str, notes: list[str]
) -> np.ndarray:
    if edges is not None:
        pairs, more = given_edges(edges, ids)
    elif polygons is not None:
        notes += polygons.check_overlaps()
        pairs = polygons.neighbours(contiguity)
        more = [f"Neighbours follow the {contiguity} rule, across gaps up to {polygons.snap:.2g}."]
    else:
        raise InputError("The areas need neighbours. Give edges, or a map with polygons.")
    pairs = tidy(pairs)
    if not len(pairs):
        hint = " If the polygons have gaps between them, raise snap." * (edges is None)
        raise InputError(f"No two areas are neighbours, so there is no boundary to find.{hint}")
    degrees = np.bincount(pairs.ravel())
    if degrees.max() > _MOST_NEIGHBOURS:
        raise InputError(
            f"Area '{ids[degrees.argmax()]}' has {degrees.max()} neighbours; the limit is "
            f"{_MOST_NEIGHBOURS}. Is it a background, or the outline of the whole map?"
        )
    notes[:0] = [outline(pairs, ids), *more]
    return pairs


def _check_informative(origin: Origin) -> None:
    y, gaussian = origin.y[origin.observed], origin.family == "gaussian"
    if not gaussian and np.nansum(origin.y) == 0:
        raise InputError(
            f"'{origin.response}' is zero or missing everywhere, so no risk can differ."
        )
    periods, areas = origin.grid
    steps = np.repeat(np.eye(periods), areas, 0)[origin.observed]
    steps, names = steps[:, steps.any(0)][:, 1:], np.compress(steps.any(0), origin.periods or [""])
    names = (*origin.names, *(f"period {x}" for x in names[1:]))
    check_independent(names, np.hstack([origin.covariates[origin.observed], steps]))
    if gaussian and not (np.ptp(y) > 0 and 1e-60 < y.std() < 1e60):
        raise InputError(f"'{origin.response}' is constant, or beyond 1e±60 in size.")
