"""Compiled passes of the filter over fixed data, for many penalties at once, from the host.

Sizes are padded to a few values, so that a slightly larger data set needs no compilation. Call
these inside a float64 scope. A `memory` holds numbers, or an entry for each penalty.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ....inference.arrays import size_of
from ....inference.tracing import bound, executable
from ..memory import Memory, Process
from . import blocked_filter, kalman
from .blocked_filter import Nodes

_MOST_LANES = 64
_LARGE = 2_000_000  # bytes


class Moments(NamedTuple):
    """Of the curve and its slope, given the penalty. Variances are in units of `noise**2`."""

    value: Any
    variance: Any
    slope: Any
    slope_variance: Any


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.jit`, but quickly unless the arrays are large."""

    def run(*inputs: Any) -> Any:
        large = size_of(inputs) > _LARGE
        return executable(bound(function), *inputs, thorough=large)(*inputs)

    return run


def terms(
    nodes: Nodes, penalties: np.ndarray, memory: Memory | None = None, lanes: int = 0
) -> np.ndarray:
    """The filter's terms, of shape (2, penalty). All fields of `nodes` are vectors."""
    lanes = lanes or (8 if len(nodes.gap) > 20_000 else _MOST_LANES)
    held = jax.device_put(_padded(nodes))
    found = [_terms(held, rates) for _, rates in _in_lanes(penalties, memory, lanes)]
    return np.concatenate(jax.device_get(found), 1)[:, : len(penalties)]


def moments(
    nodes: Nodes,
    places: np.ndarray,
    penalties: np.ndarray,
    at: np.ndarray | None,
    memory: Memory | None = None,
) -> Iterator[tuple[np.ndarray, Moments]]:
    """Batches of indices into `penalties`, each with moments of shape (index, place).

    They are at the places `at`; or, if that is None, at each node with that node left out, and then
    the value includes the noise's remembered part. The nodes' values and weights may have a leading
    axis, like that of `penalties`.
    """
    count, left_out = len(places), at is None
    if at is None:
        at, before, after = places, np.arange(count), np.arange(count) + 1
    else:
        before = after = np.searchsorted(places, at, side="right")
    gap, pace = (x if x is None else np.roll(x[::-1], -1) for x in (nodes.gap, nodes.pace))
    mirrored = Nodes(gap, nodes.value[..., ::-1], nodes.weight[..., ::-1], pace)
    sides = (
        (nodes, after, np.append(places, np.inf)[after] - at),
        (mirrored, count - before, at - np.append(-np.inf, places)[before]),
    )
    sides = [
        (_padded(own), *_padded((first, np.where(first < count, gap, 0.0))))
        for own, first, gap in sides
    ]
    for own, rates in _in_lanes(penalties, memory, _lanes(count + len(at))):
        later, earlier = (_seen(_own(x, own, rates), rates, *rest) for x, *rest in sides)
        weights = _own(sides[0][0], own, rates).weight if left_out and memory else np.array(np.inf)
        found = jax.device_get(_met(later, earlier, rates, weights))
        yield own, Moments(*(x[: len(own), : len(at)] for x in found))


def steps(
    nodes: Nodes,
    places: np.ndarray,
    penalties: np.ndarray,
    at: np.ndarray,
    memory: Memory | None = None,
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
    value, weight = (_with_filler(_with_filler(x)[..., source]) for x in nodes[1:3])
    before = np.maximum(np.searchsorted(places, merged, side="right") - 1, 0)
    pace = None if nodes.pace is None else _with_filler(nodes.pace[before])[cells]
    folded = _padded(Nodes(gap[cells], value[..., cells], weight[..., cells], pace))
    # Each start needs the evidence of the first true node from there on.
    first = starts - np.searchsorted(where, starts)
    reach = np.append(places, np.inf)[first] - merged[starts]
    ahead, nodes = _padded((first, np.where(first < len(places), reach, 0.0))), _padded(nodes)
    for own, rates in _in_lanes(penalties, memory, _lanes(cells.size)):
        later = _seen(_own(nodes, own, rates), rates, *ahead)
        found = jax.device_get(_links(_own(folded, own, rates), rates, later))
        links = jax.tree.map(lambda x, own=own: x[: len(own), : len(starts)], found)
        yield own, np.searchsorted(starts, where), links


@_compiled
def _terms(nodes: Nodes, rates: Any) -> Any:
    return jax.numpy.stack(jax.vmap(blocked_filter.terms, (None, 0))(nodes, rates))


@_compiled
def _seen(nodes: Nodes, rates: Any, first: Any, gap: Any) -> Any:
    """The evidence of the nodes from `first` on, about the place `gap` before it."""

    def one(nodes: Nodes, rate: Any) -> Any:
        pace = None if nodes.pace is None else nodes.pace[jax.numpy.maximum(first - 1, 0)]
        later = blocked_filter.evidence(nodes, rate, first)
        return blocked_filter.algebra(rate).retreat(later, gap, blocked_filter.paced(rate, pace))

    found = jax.vmap(one, (_axes(nodes), 0))(nodes, rates)
    return found._replace(misfit=0.0, log_det=0.0)  # unused, so not computed


@_compiled
def _met(later: Any, earlier: Any, rates: Any, weights: Any) -> Moments:
    rules = blocked_filter.algebra(rates)
    (value, slope, *noise), covariance = rules.posterior(rules.meet(later, earlier))
    variance = covariance[0]
    if noise:
        load = jax.numpy.sqrt(rates.memory.share[:, None] / weights)
        value += load * noise[0]
        variance += load * (2 * covariance[2] + load * covariance[5])
    return Moments(value, variance, slope, covariance[2 + len(noise)])


@_compiled
def _links(folded: Nodes, rates: Any, ahead: Any) -> kalman.Step:
    def each(change: Any) -> Any:
        return jax.tree.map(lambda x: change(x) if x.ndim else x, ahead)

    rules = blocked_filter.algebra(rates)
    spans = jax.vmap(blocked_filter.spans, (_axes(folded), 0))(folded, rates)
    mean, covariance = rules.posterior(each(lambda x: x[:, :1]))
    entry = kalman.Step((0 * mean[0],) * len(mean) ** 2, mean, covariance)
    onward = rules.absorb(spans, each(lambda x: jax.numpy.roll(x, -1, 1))).step
    return jax.tree.map(lambda a, b: jax.numpy.hstack([a, b[:, :-1]]), entry, onward)


def _axes(nodes: Nodes) -> Any:
    return Nodes(*(0 if np.ndim(x) > nodes.gap.ndim else None for x in nodes))


def _own(nodes: Nodes, own: np.ndarray, rates: Any) -> Nodes:
    lane = np.resize(own, len(jax.tree.leaves(rates)[0]))
    return Nodes(*(x[lane] if np.ndim(x) > nodes.gap.ndim else x for x in nodes))


def _lanes(size: int) -> int:
    return int(np.clip(2 ** (17 - size.bit_length()), 1, _MOST_LANES))


def _in_lanes(
    penalties: np.ndarray, memory: Memory | None, lanes: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Indices into `penalties`, and their rates, repeated to fill the lanes."""
    rates = 1 / penalties if memory is None else Process(1 / penalties, memory)
    rates = jax.tree.map(lambda x: np.broadcast_to(x, penalties.shape), rates)
    for start in range(0, len(penalties), lanes):
        own = np.arange(start, min(start + lanes, len(penalties)))
        yield own, jax.tree.map(lambda x, own=own: np.resize(x[own], lanes), rates)


def _with_filler(x: np.ndarray, count: int = 1) -> np.ndarray:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count)])


def _padded(arrays: Any) -> Any:
    """Along the last axis, by at least one filler."""
    count = arrays[0].shape[-1]
    grain = max(2 ** (count.bit_length() - (3 if count > 8192 else 0)), 256)
    size = (count // grain + 1) * grain
    return jax.tree.map(lambda x: _with_filler(x, size - count), arrays)
