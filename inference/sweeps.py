"""One chain's next stretch of sweeps, as a single program: the blocks' moves, then BlackJAX's."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from .kernels import (
    STRETCH,
    Tuning,
    along,
    averaged,
    blank_record,
    glide,
    leapfrogs,
    step_size,
    transition,
    whitened,
)
from .moments import no_moments, updated
from .moves import Blocks, State, Verdict, correct, rounding

CONTINUOUS = "continuous"  # the name of BlackJAX's move
_DIVERGENT = 1000  # nats of error in the energy, as in BlackJAX


class Walker(NamedTuple):
    """Where a chain stands. `tally` counts, by move, the sweeps in which its gap moved."""

    key: Any
    state: State
    averaging: Any
    tally: dict[str, Any]
    divergences: Any


def sweeps(
    build: Callable[[Any], Blocks],
    stored: tuple[str, ...],
    summed: tuple[str, ...],
    kernel: str,
    max_tree_depth: int,
    generator: str,
) -> Callable[..., Any]:
    """Build `(walker, tuning, stride, operands) -> (walker, statistics, reports, moments)`.

    It makes `tuning.count` times `stride` sweeps, and records the last of each stride.
    """
    import blackjax

    def advance(walker: Walker, tuning: Tuning, stride: Any, operands: Any) -> Any:
        blocks, step = build(operands), transition(kernel, max_tree_depth, tuning)
        log_joint = blocks.log_joint

        def report(state: State) -> list[dict[str, Any]]:
            found = blocks.report(state)
            return [{n: x for n, x in found.items() if n in names} for names in (stored, summed)]

        def judge(key: Any, old: State, height: Any, new: State, claimed: Any) -> Verdict:
            if log_joint is None:
                return Verdict(new, height, ~(jnp.abs(claimed) <= rounding(height)))
            return correct(key, old, height, new, log_joint(new), claimed)

        def collapsing(keys: list[Any], state: State, height: Any, averaging: Any) -> Any:
            collapsed, start = blocks.collapse(state), state.position
            gradient = jax.jit(jax.value_and_grad(collapsed.log_density))  # traced once
            log_density = whitened(gradient, start, tuning.whitening)
            origin = blackjax.nuts.init(jnp.zeros_like(start), log_density)
            end, averaging, row = step(keys.pop(), origin, log_density, averaging)
            proposal = collapsed.restore(keys.pop(), start + along(tuning.whitening, end.position))
            return *judge(keys.pop(), state, height, *proposal), averaging, row

        def flowing(keys: list[Any], state: State, height: Any, averaging: Any, kept: Any) -> Any:
            flow, start, root = cast(Any, blocks).flow(state), state.position, tuning.whitening
            size = step_size(tuning, averaging)
            noise = jax.random.normal(keys.pop(), (start.size + 3,), start.dtype)
            momentum = tuning.persistence * kept + jnp.sqrt(1 - tuning.persistence**2) * noise[3:]
            duration, stride, chance = ndtr(noise[:3])
            # Shorter steps now and then let a chain leave places where the usual one is unstable.
            steps = leapfrogs(duration, tuning, size, max_tree_depth)
            end, slope = glide(
                lambda u: along(root.T, flow.slope(start + along(root, u))),
                momentum,
                size * (0.7 + 0.6 * stride),
                steps,
            )
            new, claimed = flow.land(keys.pop(), start + along(root, end.position))
            before, after = (p @ p / 2 for p in (momentum, end.momentum))
            there = cast(Any, log_joint)(new)
            gain = jnp.nan_to_num(there - height - claimed + before - after, nan=-jnp.inf)
            gap = there - flow.assumed(new) - height + flow.assumed(state)
            moved = (gain > -_DIVERGENT) & (jnp.abs(gap) > rounding(height))
            accept, rate = jnp.log(chance) < gain, jnp.exp(jnp.minimum(gain, 0))
            state, height, energy, offset, gradient, kept = jax.tree.map(
                lambda a, b: jnp.where(accept, a, b),
                (new, there, after - there, end.position, end.logdensity_grad, end.momentum),
                (state, height, before - height, 0.0, slope, -momentum),
            )
            row = {"offset": offset, "gradient": gradient, "energy": energy, "step_size": size}
            row |= {"acceptance_rate": rate, "diverging": gain < -_DIVERGENT, "n_steps": steps}
            return state, height, moved, averaged(tuning, averaging, rate), row, kept

        def sweep(_: Any, carry: Any) -> Any:
            (key, state, averaging, tally, divergences), height, momentum, _ = carry
            key, *keys = jax.random.split(key, 2 * len(blocks.moves) + 4)
            moved = {}
            for name, move in blocks.moves.items():
                proposal = move(keys.pop(), state)
                state, height, moved[name] = judge(keys.pop(), state, height, *proposal)

            if kernel == "hmc" and hasattr(blocks, "flow"):
                *after, momentum = flowing(keys, state, height, averaging, momentum)
            else:
                after = collapsing(keys, state, height, averaging)
            state, height, moved[CONTINUOUS], averaging, row = after
            height = row["lp"] if log_joint is None else height
            tally = {name: count + moved[name] for name, count in tally.items()}
            walker = Walker(key, state, averaging, tally, divergences + row["diverging"])
            return walker, height, momentum, row | {"lp": height}

        def iterate(index: Any, carry: Any) -> Any:
            before, height, momentum, record, reports, moments = carry
            row = {name: rows[0] for name, rows in record.items()}
            carry = before, height, momentum, row
            after, height, momentum, row = jax.lax.fori_loop(0, stride, sweep, carry)
            row["diverging"] = after.divergences > before.divergences
            kept, added = report(after.state)
            rows = jax.tree.map(
                lambda rows, x: rows.at[index].set(x), (record, reports), (row, kept)
            )
            return (
                after,
                height,
                momentum,
                *rows,
                {n: updated(moments[n], x, index) for n, x in added.items()},
            )

        walker = walker._replace(key=jax.random.wrap_key_data(walker.key, impl=generator))
        position = walker.state.position
        height = log_joint(walker.state) if log_joint else jnp.zeros((), position.dtype)
        kept, added = jax.eval_shape(report, walker.state)
        reports = jax.tree.map(lambda x: jnp.zeros((STRETCH, *x.shape), x.dtype), kept)
        moments = {name: no_moments(x) for name, x in added.items()}
        fresh = jax.random.fold_in(walker.key, 2**31)
        momentum = jax.random.normal(fresh, position.shape, position.dtype)
        carry = walker, height, momentum, blank_record(kernel, position), reports, moments
        walker, _, _, *results = jax.lax.fori_loop(0, tuning.count, iterate, carry)
        return walker._replace(key=None), *results

    return advance
