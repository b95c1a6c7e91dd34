"""Read an evenly spaced series from a table's column."""

from pathlib import Path

import numpy as np

from .dialect import UNSAID, Dialect
from .errors import FormatError
from .images import Picture
from .tables import Table, read_table

_USUAL = ("value", "y")


def read_series(path: Path, column: str | None = None, dialect: Dialect = UNSAID) -> Picture:
    """The rows in the file's order, with NaN where a value is missing."""
    table = read_table(path, dialect, named=column)
    name = column or _only_series(table)
    values, notes = table.column(name).numbers(), table.notes
    if len(table.names) > 1:
        table.refuse_total()
        notes.append(f"The rows of column '{table.column(name).name}' count as evenly spaced.")
    elif len(values) > 1 and len(set(steps := np.diff(table.lines))) > 1:
        # With no other cell beside it, a missing value is an empty line, and holds its place.
        places = np.append(0, np.cumsum(steps // steps.min()))
        spread = np.full(places[-1] + 1, np.nan)
        spread[places] = values
        notes.append(f"Empty lines among the values count as missing: {len(spread) - len(values)}.")
        values = spread
    if np.isnan(values[0]):
        notes.append(f"The series starts with a missing value, on line {table.lines[0]}.")
    return Picture(values, tuple(notes))


def _only_series(table: Table) -> str:
    """The column with a usual name, or the only one of numbers that do not just count upwards."""
    if len(table.names) == 1:
        return table.names[0]
    found = [name for name in _USUAL if table.find(name)]
    found = found[:1] or [name for name in table.names if not table.column(name).holds_dates()]
    found = [name for name in found if _varies(table, name)] if len(found) > 1 else found
    if len(found) != 1:
        raise FormatError(
            f"Say which column of {table.path} holds the series with --column. {table.listing()} "
            "An image must be an image file or NPY."
        )
    return found[0]


def _varies(table: Table, name: str) -> bool:
    column = table.column(name)
    if not column.holds_values():
        return False
    values = column.numbers()
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps < 0).any() and (steps > 0).any())
