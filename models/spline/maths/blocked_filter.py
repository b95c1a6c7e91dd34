"""Run the filter over all points, in blocks side by side.

A loop of one narrow step a point is slow on a CPU under some JAX versions, and on any accelerator.
So each block is first reduced to a span, all at once, and the spans are then joined: one after
another on a CPU, and by doubling, in logarithmic depth, elsewhere. One block is the plain filter.
A `rate` is a number, or a `memory.Process`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ....inference.settings import backend
from .. import memory
from . import kalman
from .kalman import Span

_MOST_CACHED = 256  # blocks whose state stays in a CPU's fastest caches
_PARALLEL_LENGTH = 16


class Nodes(NamedTuple):
    """Points in order of place, each with the gap to the next. All zeros is a harmless filler.

    pace: if there is one, what multiplies the rate across each gap.
    """

    gap: Any
    value: Any
    weight: Any
    pace: Any = None


class Form(NamedTuple):
    blocks: int
    doubling: bool


def form_for(size: int) -> Form:
    if backend() == "cpu":
        return Form(min(2 ** (size.bit_length() // 2), _MOST_CACHED), doubling=False)
    return Form(math.ceil(size / _PARALLEL_LENGTH), doubling=True)


def algebra(rate: Any) -> Any:
    return memory if isinstance(rate, memory.Process) else kalman


def paced(rate: Any, pace: Any) -> Any:
    if pace is None:
        return rate
    return rate._replace(rate=rate.rate * pace) if algebra(rate) is memory else rate * pace


def terms(nodes: Nodes, rate: Any, form: Form | None = None) -> tuple[Any, Any]:
    """The log determinant and the penalised sum of squares, with a flat prior on the line."""
    form = form or form_for(len(nodes.gap))
    onward = _onward(spans(_fold(nodes, form.blocks), rate), algebra(rate), form.doubling)
    return algebra(rate).totals(jax.tree.map(lambda x: x[0], onward))


def evidence(nodes: Nodes, rate: Any, first: Any, form: Form | None = None) -> Any:
    """For each index in `first`, the evidence of that node and all later ones, about its place."""
    form = form or form_for(len(nodes.gap))
    folded = _fold(nodes, form.blocks)
    onward = _onward(spans(folded, rate), algebra(rate), form.doubling)

    def back(later: Any, node: Nodes) -> tuple[Any, Any]:
        here = algebra(rate).back(later, *node[:3], paced(rate, node.pace))
        return here, here

    after = jax.tree.map(lambda x: jnp.append(x[1:], 0.0), onward)
    each = jax.lax.scan(back, after, folded, reverse=True)[1]
    block, position = jnp.divmod(first, len(folded.gap))
    return jax.tree.map(lambda x: x[position, block], each)


def spans(folded: Nodes, rate: Any) -> Span:
    """Each column's span, for nodes of shape (length, blocks)."""

    def onward(span: Span, node: Nodes) -> tuple[Span, None]:
        return algebra(rate).onward(span, *node[:3], paced(rate, node.pace)), None

    return jax.lax.scan(onward, algebra(rate).empty(folded.gap.shape[1:]), folded)[0]


def _fold(nodes: Nodes, blocks: int) -> Nodes:
    spare = -len(nodes.gap) % blocks
    return jax.tree.map(lambda x: jnp.pad(x, (0, spare)).reshape(blocks, -1).T, nodes)


def _onward(each: Span, rules: Any, doubling: bool) -> Any:
    """At each span's start, the evidence of that span and all later ones."""
    count, nothing = len(each.evidence.misfit), rules.empty(())
    if not doubling:

        def back(later: Any, span: Span) -> tuple[Any, Any]:
            here = rules.absorb(span, later).evidence
            return here, here

        return jax.lax.scan(back, nothing.evidence, each, reverse=True)[1]

    def double(joined: Span, reach: Any) -> tuple[Span, None]:
        inside = jnp.arange(count) + reach < count
        later = jax.tree.map(
            lambda x, e: jnp.where(inside, jnp.roll(x, -reach), e), joined, nothing
        )
        return rules.join(joined, later), None

    return jax.lax.scan(double, each, 2 ** jnp.arange((count - 1).bit_length()))[0].evidence
