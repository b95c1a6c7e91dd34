"""Compiled passes of the filter over fixed data, for many penalties at once, from the host.

Sizes are padded to a few values, so that a slightly larger data set needs no compilation. Call
these inside a float64 scope.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from . import blocks, kalman
from .blocks import Nodes

_MOST_LANES = 64


class Moments(NamedTuple):
    """Of the curve and its slope, given the penalty. Variances are in units of `noise**2`."""

    value: Any
    variance: Any
    slope: Any
    slope_variance: Any


def terms(nodes: Nodes, penalties: np.ndarray) -> np.ndarray:
    """`blocks.terms` for each penalty, of shape (2, penalty). All fields of `nodes` are vectors."""
    lanes = 8 if len(nodes.gap) > 20_000 else _MOST_LANES
    held = jax.device_put(_padded(nodes))
    found = [_terms(held, 1 / penalties[lane]) for lane, _ in _in_lanes(len(penalties), lanes)]
    return np.concatenate(jax.device_get(found), 1)[:, : len(penalties)]


def moments(
    nodes: Nodes, places: np.ndarray, penalties: np.ndarray, at: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Moments]]:
    """Batches of indices into `penalties`, each with moments of shape (index, place).

    They are at the places `at`; or, if that is None, at each node with that node left out. The
    nodes' values and weights may have a leading axis, like that of `penalties`.
    """
    count = len(places)
    if at is None:
        at, before, after = places, np.arange(count), np.arange(count) + 1
    else:
        before = after = np.searchsorted(places, at, side="right")
    mirrored = Nodes(np.roll(nodes.gap[::-1], -1), nodes.value[..., ::-1], nodes.weight[..., ::-1])
    sides = (
        (nodes, after, np.append(places, np.inf)[after] - at),
        (mirrored, count - before, at - np.append(-np.inf, places)[before]),
    )
    sides = [
        (_padded(own), *_padded((first, np.where(first < count, gap, 0.0))))
        for own, first, gap in sides
    ]
    for lane, kept in _in_lanes(len(penalties), _lanes(count + len(at))):
        later, earlier = (
            _seen(_own(own, lane), 1 / penalties[lane], *rest) for own, *rest in sides
        )
        found = jax.device_get(_met(later, earlier))
        yield lane[:kept], Moments(*(x[:kept, : len(at)] for x in found))


def steps(
    nodes: Nodes, places: np.ndarray, penalties: np.ndarray, at: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, kalman.Step]]:
    """The posterior as a Markov chain through the sorted places `at`, and some between them.

    Yields indices into `penalties`, the link of the chain that ends at each place, and the links,
    of shape (index, link). The first starts from nowhere; covariances are in units of `noise**2`.
    """
    # The nodes and the places merge into one series. It is cut at each place, and wherever a
    # stretch would be long enough to keep the others waiting.
    where = np.searchsorted(places, at) + np.arange(len(at))
    merged = np.insert(places, where - np.arange(len(at)), at)
    source = np.insert(np.arange(len(places)), where - np.arange(len(at)), len(places))
    longest = 2 ** int(np.log2(max(len(merged) / max(len(at), 256), 1)))
    starts = np.union1d(where, np.arange(0, len(merged), longest))
    cells = starts + np.arange(longest)[:, None]
    cells = np.where(cells < np.append(starts[1:], len(merged)), cells, len(merged))
    gap = np.append(np.diff(merged), [0.0, 0.0])
    value, weight = (_with_filler(_with_filler(x)[..., source]) for x in nodes[1:])
    folded = _padded(Nodes(gap[cells], value[..., cells], weight[..., cells]))
    # Each start needs the evidence of the first true node from there on.
    first = starts - np.searchsorted(where, starts)
    reach = np.append(places, np.inf)[first] - merged[starts]
    ahead, nodes = _padded((first, np.where(first < len(places), reach, 0.0))), _padded(nodes)
    for lane, kept in _in_lanes(len(penalties), _lanes(cells.size)):
        rate = 1 / penalties[lane]
        found = jax.device_get(
            _links(_own(folded, lane), rate, _seen(_own(nodes, lane), rate, *ahead))
        )
        links = jax.tree.map(lambda x, kept=kept: x[:kept, : len(starts)], found)
        yield lane[:kept], np.searchsorted(starts, where), links


@jax.jit
def _terms(nodes: Nodes, rates: Any) -> Any:
    return jax.numpy.stack(jax.vmap(blocks.terms, (None, 0))(nodes, rates))


@jax.jit
def _seen(nodes: Nodes, rates: Any, first: Any, gap: Any) -> kalman.Evidence:
    """The evidence of the nodes from `first` on, about the place `gap` before it."""

    def one(nodes: Nodes, rate: Any) -> kalman.Evidence:
        return kalman.retreat(blocks.evidence(nodes, rate, first), gap, rate)

    found = jax.vmap(one, (_axes(nodes), 0))(nodes, rates)
    return found._replace(misfit=0.0, log_det=0.0)  # unused, so not computed


@jax.jit
def _met(later: kalman.Evidence, earlier: kalman.Evidence) -> Moments:
    return _moments(kalman.meet(later, earlier))


def _moments(whole: kalman.Evidence) -> Moments:
    variance = 1 / whole.level_weight + whole.lever**2 / whole.slope_weight
    value = whole.level - whole.lever * whole.slope
    return Moments(value, variance, whole.slope, 1 / whole.slope_weight)


@jax.jit
def _links(folded: Nodes, rates: Any, ahead: kalman.Evidence) -> kalman.Step:
    spans = jax.vmap(blocks.spans, (_axes(folded), 0))(folded, rates)
    whole = kalman.Evidence._make([*(x[:, :1] for x in ahead[:5]), 0.0, 0.0])
    later = kalman.Evidence._make([*(jax.numpy.roll(x, -1, 1) for x in ahead[:5]), 0.0, 0.0])
    start, zero = _moments(whole), 0 * whole.level
    covariance = start.variance, -whole.lever * start.slope_variance, start.slope_variance
    entry = kalman.Step((zero,) * 4, (start.value, start.slope), covariance)
    onward = kalman.absorb(spans, later).step
    return jax.tree.map(lambda a, b: jax.numpy.hstack([a, b[:, :-1]]), entry, onward)


def _axes(nodes: Nodes) -> Any:
    return Nodes(*(0 if x.ndim > nodes.gap.ndim else None for x in nodes))


def _own(nodes: Nodes, lane: np.ndarray) -> Nodes:
    return Nodes(*(x[lane] if x.ndim > nodes.gap.ndim else x for x in nodes))


def _lanes(size: int) -> int:
    return int(np.clip(2 ** (17 - size.bit_length()), 1, _MOST_LANES))


def _in_lanes(count: int, lanes: int) -> Iterator[tuple[np.ndarray, int]]:
    for start in range(0, count, lanes):
        yield np.minimum(np.arange(start, start + lanes), count - 1), min(lanes, count - start)


def _with_filler(x: np.ndarray, count: int = 1) -> np.ndarray:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count)])


def _padded(arrays: Any) -> Any:
    """Along the last axis, by at least one filler."""
    count = arrays[0].shape[-1]
    grain = max(2 ** (count.bit_length() - (3 if count > 8192 else 0)), 256)
    size = (count // grain + 1) * grain
    return jax.tree.map(lambda x: _with_filler(x, size - count), arrays)
