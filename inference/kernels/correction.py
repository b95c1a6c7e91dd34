"""Moves that propose, and the correction by which the model's own density accepts.

A move returns a new state and the change in log density that it *claims*: the log of its forward
probability over its backward one. If the move is valid for the model, that is the true change, and
the correction passes it. If an edit has made it invalid, the difference is what Metropolis and
Hastings accept on, so the chain still has the model's posterior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .blocks import State

# Times the size of the log density and the dtype's rounding: the gap that rounding can open.
_SLACK = 1e6


class Verdict(NamedTuple):
    state: State
    log_density: Any
    gap_moved: Any


def correct(key: Any, old: State, before: Any, new: State, after: Any, claimed: Any) -> Verdict:
    """Accept `new`, where the model's log density is `after`, or stay where it is `before`."""
    gap = after - before - claimed
    moved = ~(jnp.abs(gap) <= rounding(before))
    accept = ~moved | (jnp.log(jax.random.uniform(key)) < gap)
    state, height = jax.tree.map(lambda a, b: jnp.where(accept, a, b), (new, after), (old, before))
    return Verdict(state, height, moved)


def rounding(size: Any) -> Any:
    """How far two ways of summing a log density of this size may differ."""
    return jnp.minimum(_SLACK * jnp.finfo(size.dtype).eps * (1e3 + jnp.abs(size)), 0.01)


def entrywise(key: Any, old: Any, new: Any, score: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Accept each entry of `new` by its own entry of `score`. Returns the values, and a claim.

    The claim is the change in the total score, if no entry's score depends on another entry.
    Otherwise it still is the true log ratio of making these choices, forward over backward.
    """
    forward = _gain(score(new), score(old))
    taken = jnp.log(jax.random.uniform(key, forward.shape)) < forward
    chosen = jnp.where(taken, new, old)
    backward = _gain(score(jnp.where(taken, old, new)), score(chosen))

    def chance(gain: Any) -> Any:
        gain = jnp.minimum(gain, 0)
        return jnp.where(taken, gain, jnp.log(-jnp.expm1(gain)))

    ahead, back = chance(forward), chance(backward)
    # Rounding in a score is magnified in the chance of refusing a tiny loss.
    same = (new == old) | (~taken & (jnp.abs(forward - backward) < 1e-9))
    return chosen, jnp.where(same | (ahead == back), 0, ahead - back).sum()


def _gain(new: Any, old: Any) -> Any:
    return jnp.nan_to_num(new - old, nan=-jnp.inf, posinf=jnp.inf, neginf=-jnp.inf)
