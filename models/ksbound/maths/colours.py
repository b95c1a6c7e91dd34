"""Lay the knots' rows out so that many can be redrawn at once.

A knot's row has an entry for each area about it. Redrawing a row changes the clusters that touch
those areas, so rows whose knots are five or more steps apart are independent. They share a colour.
"""

from typing import Any, NamedTuple

import numpy as np


class Layout(NamedTuple):
    """Entries of shape (colour, place), a row's side by side. Fillers are rows of one entry.

    area: the entry's; a filler's is the number of areas.
    rank, size: the entry's place in its row, and the row's length.
    row: the row's index within its colour. Fillers share the last.
    rivals: (colour, place, rival), the flat indices of the same area's other entries.
    entries: (area, entry), the flat indices of all its entries. Both pad with their number.
    first: (colour, row), the place of each row's first entry.
    index: the entry's flat index in the whole layout, of which this one may be a part.
    knot: the knot of its row.
    """

    area: Any
    rank: Any
    size: Any
    row: Any
    rivals: Any
    entries: Any
    first: Any
    index: Any
    knot: Any


def lay_out(members: np.ndarray, near: Any) -> Layout:
    sizes = np.diff(near.indptr)
    colours = _colour(near, sizes)
    knots = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
    return pack(members, knots, max(sizes[own].sum() for own in knots) + 1, max(map(len, knots)))


def pack(
    members: np.ndarray, knots: list[np.ndarray], width: int, rows: int, whole: Layout | None = None
) -> Layout:
    """With these knots in each colour: all of them, or a part of the `whole`."""
    count, shape = len(members), (len(knots), width)
    sizes = (members < count).sum(1)
    area, rank, size, row, knot = (np.full(shape, x, np.int32) for x in (count, 0, 1, rows, count))
    first = np.full((len(knots), rows + 1), width - 1, np.int32)
    for colour, own in enumerate(knots):
        which, place = np.nonzero(members[own] < count)
        used = colour, slice(len(which))
        knot[used], row[used], rank[used] = own[which], which, place
        area[used], size[used] = members[own[which], place], sizes[own[which]]
        first[colour, : len(own)] = np.flatnonzero(place == 0)

    if whole is not None:
        index = np.unique(whole.knot, return_index=True)[1][knot].astype(np.int32) + rank
        rivals = whole.rivals.reshape(whole.area.size, -1)[index]
        return Layout(area, rank, size, row, rivals, whole.entries, first, index, knot)
    entries = np.full((count + 1, members.shape[1]), area.size, np.int32)
    entries[:count][members < count] = np.argsort(area.ravel(), kind="stable")[: sizes.sum()]
    index = np.arange(area.size, dtype=np.int32).reshape(shape)
    rivals = np.sort(np.where(entries[area] == index[..., None], area.size, entries[area]), -1)
    return Layout(area, rank, size, row, rivals[..., :-1], entries[:count], first, index, knot)


def _colour(near: Any, sizes: np.ndarray) -> np.ndarray:
    """Few colours, with about equally many entries each."""
    twice = near @ near
    conflicts = (twice @ twice).tocsr()
    others = np.split(conflicts.indices, conflicts.indptr[1:-1])

    # The knot with the most colours about it goes next (Brélaz, 1979).
    colours, most = np.full(len(sizes), -1), max(map(len, others)) + 1
    barred, urgency = np.zeros((len(sizes), most), bool), np.diff(conflicts.indptr) / most
    for _ in sizes:
        knot = urgency.argmax()
        colours[knot] = colour = barred[knot].argmin()
        urgency[others[knot]] += ~barred[others[knot], colour]
        barred[others[knot], colour], urgency[knot] = True, -np.inf

    load = np.bincount(colours, sizes)
    for knot in np.tile(np.arange(len(sizes)), 3):
        load[colours[knot]] -= sizes[knot]
        free = load.copy()
        free[colours[others[knot][others[knot] != knot]]] = np.inf
        colours[knot] = free.argmin()
        load[colours[knot]] += sizes[knot]
    return colours
