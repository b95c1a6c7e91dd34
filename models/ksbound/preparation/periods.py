"""A long table has a row for each area and period. The model's nodes are all such pairs."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....inference.errors import InputError
from .ids import as_ids, listed

MOST_PERIODS, MOST_NODES = 200, 100_000


class Panel(NamedTuple):
    """`nodes` has each row's. They run through all areas of one period, and then the next."""

    areas: np.ndarray
    periods: tuple[str, ...]
    nodes: np.ndarray

    @property
    def size(self) -> int:
        return len(self.areas) * max(len(self.periods), 1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From rows to nodes, with NaN where there is no row."""
        found = np.full((self.size, *values.shape[1:]), np.nan)
        found[self.nodes] = values
        return found

    def filled(self, covariates: np.ndarray) -> np.ndarray:
        """A node without a row gets its area's means."""
        found = self.spread(covariates).reshape(self.size // len(self.areas), len(self.areas), -1)
        return np.where(np.isnan(found), np.nanmean(found, 0), found).reshape(self.size, -1)

    def edges(self, pairs: np.ndarray) -> np.ndarray:
        """Each period's, and then those from each area to itself a period later."""
        count = len(self.areas)
        earlier = np.arange(self.size - count)
        each = [pairs + first for first in range(0, self.size, count)]
        return np.vstack([*each, np.column_stack([earlier, earlier + count])])


def node_names(ids: np.ndarray, periods: Any) -> np.ndarray:
    return np.array([f"{a}, {b}" for a, b in zip(ids, periods, strict=True)], object)


def panel_of(ids: np.ndarray, times: pd.Series, notes: list[str]) -> tuple[Panel, np.ndarray]:
    """Also each row's name."""
    name = f"'{times.name}'"
    if (missing := (times.isna() | (times.astype(str).str.strip() == "")).to_numpy()).any():
        raise InputError(f"The period {name} is missing for {listed(ids[missing])}.")
    text = as_ids(times.astype(str) if times.dtype.kind == "M" else times, name)
    periods, (rows, areas) = _in_order(times, text, notes), pd.factorize(ids)
    if len(periods) < 2:
        raise InputError(f"{name} holds only the period '{periods[0]}'. Leave time=COL out.")
    if len(periods) > MOST_PERIODS or len(periods) * len(areas) > MOST_NODES:
        raise InputError(
            f"{name} has {len(periods):,} periods, for {len(areas):,} areas. The limits are "
            f"{MOST_PERIODS} periods and {MOST_NODES:,} pairs. Add up the rows over longer periods."
        )
    nodes, names = pd.Index(periods).get_indexer(text) * len(areas) + rows, node_names(ids, text)
    if (again := pd.Index(nodes).duplicated()).any():
        lines = listed(np.flatnonzero(nodes == nodes[again][0]) + 1, "row", quote="")
        raise InputError(
            f"Each area may have one row for a period, but the table repeats "
            f"{listed(names[again], 'pair')}. The first is at {lines} (counted from 1)."
        )
    return Panel(np.asarray(areas, object), (*periods,), nodes), names


def _in_order(times: pd.Series, text: np.ndarray, notes: list[str]) -> list[str]:
    """Dates, numbers and a Categorical have an order, as has text with one number or a year."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        return [*dict.fromkeys(text[np.argsort(times.cat.codes.to_numpy(), kind="stable")])]
    seen = [*dict.fromkeys(text)]
    if not np.isnan(values := np.array(pd.to_numeric(seen, errors="coerce"), float)).any():
        return [seen[k] for k in np.argsort(values)]
    patterns = {re.sub(r"\d+", "0", x) for x in seen}
    numbers = {x: re.findall(r"\d+", x) for x in seen}
    if len(patterns) == 1 and all(len(x) == 1 or len(x[0]) == 4 for x in numbers.values() if x):
        return sorted(seen, key=lambda x: [*map(int, numbers[x])])
    notes.append(f"Taken in the order in which the table first has them: {listed(seen, 'period')}.")
    return seen
