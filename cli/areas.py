"""Match the areas of `hedgerow ksbound` across its files: a table, a list of edges and a map."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..formats import maps
from ..formats.cells import Column
from ..formats.ids import plain_id, respellings
from ..formats.neighbours import is_weights_file, read_neighbours
from ..formats.tables import Table, read_table
from ..formats.text import check_limit
from .options import UsageError, dialect


class Areas(NamedTuple):
    """`neighbours` are arguments of `prepare`. All ids are spelt in one way."""

    table: Table
    id_name: str
    ids: list[str]
    neighbours: dict[str, Any]


def read_areas(args: argparse.Namespace) -> Areas:
    shapes, edges, keyed, others = None, None, None, dialect(args).elsewhere()
    if maps.is_map(args.areas):
        shapes = maps.read_map(args.areas)
        table = maps.attributes(shapes, args.areas, dialect(args))
    else:
        table = read_table(args.areas, dialect(args), named=args.response)
        check_limit(args.areas, len(table.lines), maps.MOST_AREAS, "rows" if args.time else "areas")
        table.refuse_total()
    if args.edges and is_weights_file(args.edges):
        edges, keyed = read_neighbours(args.edges, (), others, table.notes)
    id_name, ids = _ids(table, args, keyed, is_map=shapes is not None)
    if args.edges and edges is None:
        edges = read_neighbours(args.edges, ids, others, table.notes).edges

    sources, map_id, map_ids = [(table, ids)], "id", ids
    if args.map:
        shapes = maps.read_map(args.map)
        columns = maps.attributes(shapes, args.map, others._replace(missing=()))
        map_id = args.map_id or next((n for n in (id_name, "id") if columns.find(n)), None)
        if map_id is None:
            raise UsageError(f"Name the ids of {args.map} with --map-id. {columns.listing()}")
        map_id, map_ids = columns.column(map_id).name, columns.column(map_id).text()
        sources.append((columns, map_ids))
    if keyed:
        edges = _by_id(edges, keyed, sources, id_name)

    full = respellings(ids, map_ids, _listed(edges))
    if changed := [(old, new) for old, new in full.items() if old != new]:
        old, new = min(changed)
        table.notes.append(
            f"The files spell {len(changed)} ids differently: '{old}' is taken as '{new}'."
        )

    def respelt(text: str) -> str:
        return full.get(text, text)

    where = {"edges": _renamed(edges, respelt), "contiguity": args.contiguity, "snap": args.snap}
    if shapes is not None:
        polygons = shapes[[shapes.active_geometry_name]]
        polygons = polygons.assign(**{map_id: [*map(respelt, map_ids)]})
        if args.time and (not args.map or args.map == args.areas):
            polygons = polygons.drop_duplicates(map_id)
        where |= {"map": polygons, "map_id": map_id}
    return Areas(table, id_name, [*map(respelt, ids)], where)


def periods(column: Column) -> Any:
    """Text that starts with a year is kept as it is, since "2001-02" may be a month or a season."""
    text = column.categories()
    year_first = all(re.match(r"\d{4}\b", x) for x in filter(None, text))
    if column.dialect.date_format or (column.holds_dates() and not year_first):
        return column.numbers_or_dates()
    return [x and plain_id(x) for x in text]


def _ids(
    table: Table, args: argparse.Namespace, keyed: str | None, is_map: bool
) -> tuple[str, list[str]]:
    """The id column's name, and the ids."""
    if name := args.id or next(
        (n for n in ("id", args.map_id, keyed) if n and table.find(n)), None
    ):
        return table.column(name).name, table.column(name).text()
    if is_map and not (args.edges or args.map or args.time):
        table.notes.append(
            "Areas are numbered from 0, in the file's order. Name a column of ids with --id."
        )
        return "id", [str(row) for row in range(len(table.lines))]
    first = table.column(table.names[0])
    if is_map or first.name in (table.column(x).name for x in (args.response, args.time) if x):
        raise UsageError(f"Areas are matched by id. Name the ids of {table.path} with --id.")
    table.notes.append(f"The ids are the first column, '{first.name}'.")
    return first.name, first.text()


def _by_id(edges: Any, keyed: str, sources: list[tuple[Table, list[str]]], id_name: str) -> Any:
    """Edges whose file says that they are in terms of the column `keyed`."""
    notes = sources[0][0].notes
    for table, ids in sources:
        if table.find(keyed):
            if table.column(keyed).text() == ids:
                return edges
            named = dict(zip(map(plain_id, table.column(keyed).text()), ids, strict=True))
            if len(named) == len({*ids}) and named.keys() >= {*map(plain_id, _listed(edges))}:
                notes.append(f"The neighbours are matched by '{keyed}', as their file says.")
                return _renamed(edges, lambda text, named=named: named.get(plain_id(text), text))
    if keyed.casefold() != "unknown":  # as PySAL writes
        notes.append(
            f"The neighbours' file names the column '{keyed}', but no such column holds its ids. "
            f"They are matched with '{id_name}'."
        )
    return edges


def _listed(edges: Any) -> list[str]:
    return [] if edges is None else [*edges] if isinstance(edges, dict) else [*edges.ravel()]


def _renamed(edges: Any, rename: Callable[[str], str]) -> Any:
    if isinstance(edges, dict):
        return {rename(name): [*map(rename, own)] for name, own in edges.items()}
    return None if edges is None else np.frompyfunc(rename, 1, 1)(edges)
