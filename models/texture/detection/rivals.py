"""A p-value from an image's own blocks, for textures that no simulation can imitate.

The strongest window is taken out, then the strongest of the rest, and so on. If the strengths have
an exponential tail, then the gap below the k-th, times k, has one exponential distribution for all
k. So the later gaps tell how wide the first may be by chance, whatever the texture's own scale.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..maths.windows import Window
from .pilot import Outliner, grown

COUNT = 12
_POWER = 0.6  # of the strengths, so that their tail may be somewhat heavier than exponential
_SHARES = (0.8, 0.2)  # of the level, for the first two gaps: a patch may fill two windows
_LEAST_LEFT = 0.15  # of the pixels


def peeled(image: np.ndarray, best: Callable[[np.ndarray], Window], order: int) -> Iterator[Window]:
    """Windows that lie apart. A patch may fill several, so the first goes with its outline."""
    rest, margin, first = image.copy(), max(4, min(image.shape) // 32), True
    while np.isfinite(rest).sum() > _LEAST_LEFT * np.isfinite(image).sum():
        if not ((window := best(rest)).strength > 0 or first):
            return
        yield window
        if first and image.ndim > 1:
            rest[grown(Outliner(image, order, True).settled(window.mask(image.shape)).mask, 2)] = (
                np.nan
            )
        rest[window.mask(image.shape, margin)], first = np.nan, False


def p_value(own: Sequence[float], references: Sequence[Sequence[float]]) -> float:
    """From the strengths of the image's windows, and those of each clean tile's."""
    share = (1 + sum(max(tile) >= max(own) for tile in references)) / (1 + len(references))
    if share > 1 / (1 + len(references)):
        return share
    ranked = np.sort(np.concatenate([own, *references]))[::-1][:COUNT]
    gaps, found = -np.diff(ranked**_POWER) * np.arange(1, len(ranked)), [1.0]
    for k, part in enumerate(_SHARES):
        if len(later := gaps[k + 1 :]) and ranked[k] in own and later.sum() > 0:
            found.append((1 + gaps[k] / later.sum()) ** -len(later) / part)
    return share * min(found)
