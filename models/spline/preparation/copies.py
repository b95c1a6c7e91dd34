"""Tell rows that were copied from repeated measurements."""

import numpy as np
from scipy.special import pdtrc

from ...noise import CLEAR, Finding

_LEAST_SHARE = 0.1  # of the rows


def copies(x: np.ndarray, y: np.ndarray, choosing: bool) -> Finding | None:
    """Its size is the rows to keep, by their place among these, which are sorted by x.

    Rounded or whole values repeat by chance, and then as often from one x to the next as at one x.
    Ties that never differ in y are copies in any case, since as measurements they would mean that
    there is no noise; the others only if `choosing`.
    """
    group = np.cumsum(np.append(False, x[1:] != x[:-1]))
    if not len(x) or group[-1] + 1 == len(x):
        return None
    level = np.unique(y, return_inverse=True)[1]
    keys, first, row, times = np.unique(group * len(x) + level, True, True, True)
    kept, sizes = np.sort(first), np.bincount(group)
    if len(keys) > len(sizes):
        if not choosing or len(keys) > (1 - _LEAST_SHARE) * len(x):
            return None
        beside = np.minimum(np.searchsorted(keys, keys + len(x)), len(keys) - 1)
        alike = times @ (times[beside] * (keys[beside] == keys + len(x)))
        by_chance = (alike + 1) / (sizes[1:] @ sizes[:-1] + 1) * (sizes @ (sizes - 1))
        if pdtrc(times @ (times - 1) / 2 - 1, 5 * by_chance / 2) > CLEAR:
            if (each := np.gcd.reduce(times)) == 1 or len(keys) < 10:
                return None
            kept = np.sort(np.argsort(row, kind="stable")[::each])
    return Finding(f"{len(x) - len(kept)} of {len(x)} rows are exact copies, and count once", kept)
