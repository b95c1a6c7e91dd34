"""The algebra of a Kalman filter on the curve's value f and slope s, entry by entry.

The noise has variance 1 / weight, and the slope is a Wiener process with variance `rate` per unit
of length. Nothing divides by a gap, so ties are safe. Sums of squares grow by Gentleman's rotations
and are never differences of large numbers, so data without noise are safe too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Evidence(NamedTuple):
    """What some data say about (f, s) at one place. Minus twice their log likelihood is

    level_weight (f + lever s - level)² + slope_weight (s - slope)² + misfit + log_det.
    """

    level: Any
    lever: Any
    level_weight: Any
    slope: Any
    slope_weight: Any
    misfit: Any
    log_det: Any


class Step(NamedTuple):
    """(f, s) at a later place is Gaussian, with mean `gain @ (f, s) + shift`.

    `gain` is (ff, fs, sf, ss), `shift` is (f, s), and `covariance` is (ff, fs, ss).
    """

    gain: tuple[Any, ...]
    shift: tuple[Any, ...]
    covariance: tuple[Any, ...]


class Span(NamedTuple):
    """A run of points: their evidence about its start, and the step to its end given them."""

    evidence: Any
    step: Step


def empty(shape: tuple[int, ...]) -> Span:
    zero, one = jnp.zeros(shape), jnp.ones(shape)
    return Span(
        Evidence(*[zero] * 7), Step((one, zero, zero, one), (zero, zero), (zero, zero, zero))
    )


def weigh(old: Evidence, on_f: Any, on_s: Any, value: Any, weight: Any) -> Evidence:
    """Add the term `weight (on_f f + on_s s - value)²`."""
    level_weight, keep, take = blend(old.level_weight, on_f, weight)
    level, lever = keep * old.level + take * value, keep * old.lever + take * on_s
    on_s, value, weight = on_s - on_f * old.lever, value - on_f * old.level, weight * keep
    slope_weight, keep, take = blend(old.slope_weight, on_s, weight)
    misfit = old.misfit + weight * keep * (value - on_s * old.slope) ** 2
    slope = keep * old.slope + take * value
    return Evidence(level, lever, level_weight, slope, slope_weight, misfit, old.log_det)


def blend(held: Any, factor: Any, weight: Any) -> tuple[Any, Any, Any]:
    total = held + weight * factor**2
    nothing = total < 1e-140  # its inverse square, in a gradient, must not overflow
    inverse = 1 / jnp.where(nothing, 1.0, total)
    return total, jnp.where(nothing, 1.0, held * inverse), weight * factor * inverse


def retreat(old: Evidence, gap: Any, rate: Any) -> Evidence:
    """The same data's evidence about the place that lies `gap` earlier."""
    variance, arm = rate * gap, old.lever + gap / 2
    slope_loss = 1 + variance * old.slope_weight
    level_loss = 1 + old.level_weight * variance * (gap**2 / 12 + arm**2 / slope_loss)
    slope_weight = old.slope_weight / slope_loss
    return Evidence(
        old.level - variance * arm * slope_weight * old.slope,
        gap / 2 + arm / slope_loss,
        old.level_weight / level_loss,
        old.slope,
        slope_weight,
        old.misfit,
        old.log_det + jnp.log(slope_loss * level_loss),
    )


def meet(later: Evidence, earlier: Evidence) -> Evidence:
    """Both sides' evidence about one place. That of the earlier side is in mirrored terms."""
    both = weigh(later, 1.0, -earlier.lever, earlier.level, earlier.level_weight)
    return weigh(both, 0.0, -1.0, earlier.slope, earlier.slope_weight)


def observe(span: Span, on_f: Any, on_s: Any, value: Any, weight: Any) -> Span:
    """Add an observation of `on_f f + on_s s` at the span's end."""
    (ff, fs, sf, ss), (f, s), (var_f, cov, var_s) = span.step
    by_f, by_s = on_f * ff + on_s * sf, on_f * fs + on_s * ss
    surprise = value - on_f * f - on_s * s
    with_f, with_s = on_f * var_f + on_s * cov, on_f * cov + on_s * var_s
    loss = 1 + weight * (on_f * with_f + on_s * with_s)
    kept = 1 / loss
    weight = weight * kept
    to_f, to_s, across = with_f * weight, with_s * weight, weight * (var_f * var_s - cov**2)
    evidence = weigh(span.evidence, by_f, by_s, surprise, weight)
    return Span(
        evidence._replace(log_det=evidence.log_det + jnp.log(loss)),
        Step(
            (ff - to_f * by_f, fs - to_f * by_s, sf - to_s * by_f, ss - to_s * by_s),
            (f + to_f * surprise, s + to_s * surprise),
            (
                var_f * kept + across * on_s**2,
                cov * kept - across * on_f * on_s,
                var_s * kept + across * on_f**2,
            ),
        ),
    )


def extend(span: Span, gap: Any, rate: Any) -> Span:
    """Move the span's end on by `gap`."""
    (ff, fs, sf, ss), (f, s), (var_f, cov, var_s) = span.step
    added = rate * gap
    covariance = (
        var_f + gap * (2 * cov + gap * (var_s + added / 3)),
        cov + gap * (var_s + added / 2),
        var_s + added,
    )
    gain = ff + gap * sf, fs + gap * ss, sf, ss
    return Span(span.evidence, Step(gain, (f + gap * s, s), covariance))


def onward(span: Span, gap: Any, value: Any, weight: Any, rate: Any) -> Span:
    """Add a point at the span's end, and move on to the next."""
    return extend(observe(span, 1.0, 0.0, value, weight), gap, rate)


def back(later: Evidence, gap: Any, value: Any, weight: Any, rate: Any) -> Evidence:
    """Move back to a point, and add it."""
    return weigh(retreat(later, gap, rate), 1.0, 0.0, value, weight)


def totals(whole: Evidence) -> tuple[Any, Any]:
    """The log determinant and the penalised sum of squares, with a flat prior on the line."""
    return whole.log_det + jnp.log(whole.level_weight * whole.slope_weight), whole.misfit


def posterior(whole: Evidence) -> tuple[Any, Any]:
    """The state's mean and covariance, as in a `Step`."""
    variance = 1 / whole.slope_weight
    level = 1 / whole.level_weight + whole.lever**2 * variance
    mean = whole.level - whole.lever * whole.slope, whole.slope
    return mean, (level, -whole.lever * variance, variance)


def absorb(span: Span, later: Evidence) -> Span:
    """Add the evidence of all that follows the span's end."""
    span = observe(span, 1.0, later.lever, later.level, later.level_weight)
    own, step = observe(span, 0.0, 1.0, later.slope, later.slope_weight)
    totals = {"misfit": own.misfit + later.misfit, "log_det": own.log_det + later.log_det}
    return Span(own._replace(**totals), step)


def join(first: Span, second: Span) -> Span:
    """One span from two that touch. This is associative, so spans can be joined in a tree."""
    evidence, ((ff, fs, sf, ss), (f, s), (var_f, cov, var_s)) = absorb(first, second.evidence)
    (a, b, c, d), shift, added = second.step
    top, bottom = (
        (a * var_f + b * cov, a * cov + b * var_s),
        (c * var_f + d * cov, c * cov + d * var_s),
    )
    covariance = (
        top[0] * a + top[1] * b + added[0],
        top[0] * c + top[1] * d + added[1],
        bottom[0] * c + bottom[1] * d + added[2],
    )
    gain = a * ff + b * sf, a * fs + b * ss, c * ff + d * sf, c * fs + d * ss
    return Span(
        evidence, Step(gain, (a * f + b * s + shift[0], c * f + d * s + shift[1]), covariance)
    )
