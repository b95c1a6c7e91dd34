"""Find the worst-mixed among very many quantities, since ArviZ takes milliseconds for each."""

from collections.abc import Iterable

import numpy as np

_SUSPECTS, _SUSPECT_SHARE = 8, 0.01
# An event's probability need not be known more finely than one of 5% would be.
LEAST_VARIANCE = 0.05 * 0.95


def suspects(
    quantities: Iterable[tuple[str, np.ndarray]], among: int
) -> list[tuple[str, np.ndarray]]:
    """From named draws of shape (chain, draw, quantity), those whose batch means scatter most.

    It gives twice as many as may miss by chance, or more, on each of two batch lengths.
    """
    count, seen = _SUSPECTS + int(_SUSPECT_SHARE * among), 0
    worst: list[list[tuple[float, int, str, np.ndarray]]] = [[], []]
    for name, draws in quantities:
        for kept, scatter in zip(worst, scatters(draws), strict=True):
            least = kept[-1][0] if len(kept) == count else 0
            for index in np.argsort(-scatter)[: min(count, (scatter > least).sum())]:
                kept.append((float(scatter[index]), seen + index, name, draws[..., index].copy()))
            kept[:] = sorted(kept, key=lambda entry: -entry[0])[:count]
        seen += draws.shape[2]
    return list({index: (name, x) for kept in worst for _, index, name, x in kept}.values())


def scatters(draws: np.ndarray) -> list[np.ndarray]:
    """The variance of the means of half chains, and of twelfths, over that of the draws."""
    length = draws.shape[1] // 12
    if not length:
        return [(draws != draws[:1, :1]).any((0, 1)) * 1.0] * 2
    batches = draws[:, : 12 * length].reshape(len(draws), 2, 6, length, -1).mean(3)
    if draws.dtype == bool:
        share = batches.mean((0, 1, 2))
        variance = np.maximum(share * (1 - share), LEAST_VARIANCE)
    else:
        variance = np.where((draws != draws[:1, :1]).any((0, 1)), draws.var((0, 1)), np.inf)
    spreads = batches.mean(2).var((0, 1)), batches.var((0, 1, 2))
    return [np.nan_to_num(x / variance, nan=np.inf) for x in spreads]
