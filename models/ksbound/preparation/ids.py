"""Areas are matched by id, and ids are text."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ....formats.ids import as_seen
from ....inference.errors import InputError

_MOST_LISTED = 6


def as_ids(values: Iterable[Any], where: str) -> np.ndarray:
    """A whole number gives the same id whether it is stored as an integer or a float."""

    def text(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        whole = isinstance(value, float | np.floating) and float(value).is_integer()
        return str(int(value) if whole else value).strip()

    ids = np.array([text(value) for value in values], object)
    if (ids == "").any():
        rows = listed(np.flatnonzero(ids == "") + 1, "row", quote="")
        raise InputError(f"An id is missing in {where}, at {rows} (counted from 1).")
    return ids


def unique_ids(values: Iterable[Any], where: str, advice: str = "") -> np.ndarray:
    ids = as_ids(values, where)
    if (again := pd.Index(ids).duplicated()).any():
        rows = listed(np.flatnonzero(ids == ids[again][0]) + 1, "row", quote="")
        raise InputError(
            f"Each area needs an id of its own, but {where} repeats {listed(ids[again], 'id')}. "
            f"The first is at {rows} (counted from 1).{advice}"
        )
    return ids


def find(wanted: np.ndarray, ids: np.ndarray, source: str, place: str) -> np.ndarray:
    """The index in `ids` of each wanted one, which come from `source`; `place` holds `ids`."""
    found = pd.Index(ids).get_indexer(pd.Index(wanted))
    if (found < 0).any() and (seen := pd.Index(map(as_seen, ids))).is_unique:
        found = seen.get_indexer(pd.Index(map(as_seen, wanted)))
    if (found < 0).any():
        unknown, loose = wanted[found < 0], {_loose(own): own for own in ids}
        near = next((own for own in unknown if _loose(own) in loose), None)
        hint = (
            f"Its ids are like '{ids[0]}'."
            if near is None
            else f"It has '{loose[_loose(near)]}', not '{near}': ids are text, so leading zeros "
            "and capitals count."
        )
        raise InputError(f"Unknown id: {place} lacks {listed(unknown, 'id')} of {source}. {hint}")
    return found


def listed(values: Iterable[Any], noun: str = "area", quote: str = "'") -> str:
    """Such as "areas 'a', 'b' and 3 more"."""
    each = [f"{quote}{value}{quote}" for value in dict.fromkeys(values)]
    more = f" and {len(each) - _MOST_LISTED} more" * (len(each) > _MOST_LISTED)
    return f"{noun}{'s' * (len(each) > 1)} {', '.join(each[:_MOST_LISTED])}{more}"


def _loose(text: str) -> str:
    return text.removesuffix(".0").lstrip("0").casefold()
