"""The filter's algebra when part of the noise remembers itself.

The state is the curve's value f and slope s, and an Ornstein–Uhlenbeck process e of unit variance.
The functions are those of `kalman`, for three entries instead of two.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .maths.kalman import Span, Step, blend

__all__ = ["Memory"]

_ENTRIES = range(3)
_PACKED = [*itertools.combinations_with_replacement(_ENTRIES, 2)]


class Memory(NamedTuple):
    """Noise at two places correlates at `share · exp(-distance / length)`, on the unit interval."""

    length: Any
    share: Any


def remembered(place: Any, memory: Memory, white: Any, kicks: Any) -> Any:
    """Noise of unit variance at any places, from two sets of standard normal draws."""
    order = jnp.argsort(place)
    kept = jnp.exp(-jnp.diff(jnp.asarray(place)[order], prepend=-jnp.inf) / memory.length)
    steps = kept, kicks * jnp.sqrt(1 - kept**2)
    slow = jax.lax.scan(lambda e, x: (x[0] * e + x[1],) * 2, 0 * kicks[0], steps)[1]
    slow = jnp.zeros_like(slow).at[order].set(slow)
    return jnp.sqrt(memory.share) * slow + jnp.sqrt(1 - memory.share) * white


class Process(NamedTuple):
    """What stands for `kalman`'s rate."""

    rate: Any
    memory: Memory


class Evidence(NamedTuple):
    """Minus twice the log likelihood is Σ weight (row · state - target)² + misfit + log_det.

    Row k has k zeros, a one, and then `levers[k]`.
    """

    levers: tuple[Any, ...]
    target: tuple[Any, ...]
    weight: tuple[Any, ...]
    misfit: Any
    log_det: Any

    def row(self, k: int) -> list[Any]:
        return [*[0] * k, 1, *self.levers[k]]


def _dot(first: Any, second: Any) -> Any:
    """Whole numbers are known while tracing, so products with 0 cost nothing."""
    pairs = zip(first, second, strict=True)
    return sum(a * b for a, b in pairs if not any(type(x) is int and not x for x in (a, b)))


def _rows(flat: Any) -> list[Any]:
    return [flat[3 * k : 3 * k + 3] for k in _ENTRIES]


def _unpacked(packed: Any) -> list[Any]:
    return [[packed[_PACKED.index((min(i, j), max(i, j)))] for j in _ENTRIES] for i in _ENTRIES]


def empty(shape: tuple[int, ...]) -> Span:
    zero, one = jnp.zeros(shape), jnp.ones(shape)
    evidence = Evidence(((zero, zero), (zero,), ()), (zero,) * 3, (zero,) * 3, zero, zero)
    gain = tuple(one if i == j else zero for i in _ENTRIES for j in _ENTRIES)
    return Span(evidence, Step(gain, (zero,) * 3, (zero,) * 6))


def _weigh(old: Evidence, row: Any, value: Any, weight: Any) -> Evidence:
    """Add the term `weight (row · state - value)²`."""
    rows = []
    for levers, target, held in zip(old.levers, old.target, old.weight, strict=True):
        lead, *row = row
        total, keep, take = blend(held, lead, weight)
        mixed = tuple(keep * a + take * b for a, b in zip(levers, row, strict=True))
        rows.append((mixed, keep * target + take * value, total))
        row = [b - lead * a for a, b in zip(levers, row, strict=True)]
        value, weight = value - lead * target, weight * keep
    return Evidence._make([*zip(*rows, strict=True), old.misfit + weight * value**2, old.log_det])


def _observe(span: Span, row: Any, value: Any, weight: Any) -> Span:
    gain, shift, covariance = span.step
    by = [_dot(row, gain[k::3]) for k in _ENTRIES]
    shared = [_dot(row, x) for x in _unpacked(covariance)]
    loss, surprise = 1 + weight * jnp.maximum(_dot(row, shared), 0), value - _dot(row, shift)
    to = [x * (weight / loss) for x in shared]
    evidence = _weigh(span.evidence, by, surprise, weight / loss)
    step = Step(
        tuple(gain[3 * i + j] - to[i] * by[j] for i in _ENTRIES for j in _ENTRIES),
        tuple(x + a * surprise for x, a in zip(shift, to, strict=True)),
        tuple(x - to[i] * shared[j] for x, (i, j) in zip(covariance, _PACKED, strict=True)),
    )
    return Span(evidence._replace(log_det=evidence.log_det + jnp.log(loss)), step)


def _then(first: Step, second: Step) -> Step:
    rows = _rows(second.gain)
    half = [[_dot(row, x) for x in _unpacked(first.covariance)] for row in rows]
    added = zip(second.covariance, _PACKED, strict=True)
    return Step(
        tuple(_dot(row, first.gain[k::3]) for row in rows for k in _ENTRIES),
        tuple(_dot(row, first.shift) + x for row, x in zip(rows, second.shift, strict=True)),
        tuple(_dot(half[i], rows[j]) + x for x, (i, j) in added),
    )


def _across(gap: Any, process: Process) -> Step:
    added, lost = process.rate * gap, -jnp.expm1(-gap / process.memory.length)
    covariance = added * gap**2 / 3, added * gap / 2, 0, added, 0, lost * (2 - lost)
    return Step((1, gap, 0, 0, 1, 0, 0, 0, 1 - lost), (0, 0, 0), covariance)


def _reading(weight: Any, process: Process) -> tuple[Any, Any, Any]:
    """A point's row, its weight given the state, and what that weight takes from `log_det`."""
    share, real = process.memory.share, weight > 0
    load = jnp.sqrt(share / jnp.where(real, weight, 1.0))
    return (1, 0, load), weight / (1 - share), real * jnp.log1p(-share)


def onward(span: Span, gap: Any, value: Any, weight: Any, process: Process) -> Span:
    row, weight, taken = _reading(weight, process)
    evidence, step = _observe(span, row, value, weight)
    evidence = evidence._replace(log_det=evidence.log_det + taken)
    return Span(evidence, _then(step, _across(gap, process)))


def back(later: Evidence, gap: Any, value: Any, weight: Any, process: Process) -> Evidence:
    row, weight, taken = _reading(weight, process)
    here = _weigh(retreat(later, gap, process), row, value, weight)
    return here._replace(log_det=here.log_det + taken)


def retreat(old: Evidence, gap: Any, process: Process) -> Evidence:
    nothing = empty(jnp.shape(old.target[0])).evidence
    return absorb(Span(nothing, _across(gap, process)), old).evidence


def absorb(span: Span, later: Evidence) -> Span:
    for k in _ENTRIES:
        span = _observe(span, later.row(k), later.target[k], later.weight[k])
    own = span.evidence
    totals = {"misfit": own.misfit + later.misfit, "log_det": own.log_det + later.log_det}
    return Span(own._replace(**totals), span.step)


def join(first: Span, second: Span) -> Span:
    evidence, step = absorb(first, second.evidence)
    return Span(evidence, _then(step, second.step))


def meet(later: Evidence, earlier: Evidence) -> Evidence:
    for k in _ENTRIES:
        f, s, e = earlier.row(k)
        later = _weigh(later, (f, -s, e), earlier.target[k], earlier.weight[k])
    return later


def _stationary(whole: Evidence) -> Evidence:
    """With the prior of e, which is the same at any place and in either direction."""
    return _weigh(whole, (0, 0, 1), 0.0, 1.0)


def totals(whole: Evidence) -> tuple[Any, Any]:
    whole = _stationary(whole)
    return whole.log_det + sum(map(jnp.log, whole.weight)), whole.misfit


def posterior(whole: Evidence) -> tuple[Any, Any]:
    whole = _stationary(whole)
    (a, b), (c,), _ = whole.levers
    inverse = (1, -a, a * c - b), (0, 1, -c), (0, 0, 1)
    scaled = [[x / w for x, w in zip(row, whole.weight, strict=True)] for row in inverse]
    mean = tuple(_dot(row, whole.target) for row in inverse)
    return mean, tuple(_dot(scaled[i], inverse[j]) for i, j in _PACKED)
