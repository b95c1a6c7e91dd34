"""One chain's next stretch of BlackJAX transitions, as a single program for the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .tracing import Snapshot

# Iterations per call. Between calls the host retunes, draws the progress bar and sees Ctrl-C.
STRETCH = 100


class Chain(NamedTuple):
    """Where a chain stands. `gradient` is in whitened coordinates."""

    key: Any
    position: Any
    log_density: Any
    gradient: Any
    averaging: Any


class Tuning(NamedTuple):
    """What all chains share during a stretch.

    The kernel moves `u` with unit mass, where `position = start + whitening @ u`. That equals an
    inverse mass matrix `whitening @ whitening.T`, at one product a gradient. A vector stands for a
    diagonal matrix. `length` is the mean duration of an HMC trajectory, and `damping` the γ of
    dual averaging.
    """

    count: Any
    adapting: Any
    step_size: Any
    target_accept: Any
    damping: Any
    whitening: Any
    length: Any


def stretch(gradient: Snapshot, kernel: str, max_tree_depth: int) -> Callable[..., Any]:
    """Build `(chain, tuning, operands) -> (averaging, record)`; `count` rows of it are filled."""
    # Importing BlackJAX starts JAX's backend, after which users can no longer configure devices.
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc.hmc import HMCState

    def advance(chain: Chain, tuning: Tuning, operands: list[Any]) -> Any:
        dense, unit = tuning.whitening.ndim == 2, jnp.ones_like(chain.position)
        update = dual_averaging_adaptation(tuning.target_accept, gamma=tuning.damping)[1]

        def value_and_gradient(u: Any) -> tuple[Any, Any]:
            offset = tuning.whitening @ u if dense else tuning.whitening * u
            value, slope = gradient(chain.position + offset, operands)
            return value, slope @ tuning.whitening if dense else slope * tuning.whitening

        log_density = jax.custom_vjp(lambda u: value_and_gradient(u)[0])
        log_density.defvjp(value_and_gradient, lambda slope, weight: (weight * slope,))

        def transition(key: Any, state: Any, size: Any) -> tuple[Any, Any]:
            if kernel == "nuts":
                move = blackjax.nuts.build_kernel()
                return move(key, state, log_density, size, unit, max_tree_depth)
            # A random duration breaks the resonances of fixed-length trajectories.
            key, jitter = jax.random.split(key)
            duration = tuning.length * jax.random.uniform(jitter, minval=0.5, maxval=1.5)
            steps = jnp.clip(jnp.ceil(duration / size), 1, 2**max_tree_depth).astype(int)
            return blackjax.hmc.build_kernel()(key, state, log_density, size, unit, steps)

        def step(key: Any, state: Any, averaging: Any) -> tuple[Any, Any, dict[str, Any]]:
            size = jnp.where(tuning.adapting, jnp.exp(averaging.log_step_size), tuning.step_size)
            state, info = transition(key, state, size)
            row = {
                "offset": state.position,
                "gradient": state.logdensity_grad,
                "lp": state.logdensity,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "diverging": info.is_divergent,
                "n_steps": info.num_integration_steps,
                "step_size": size,
            }
            if kernel == "nuts":
                row["tree_depth"] = info.num_trajectory_expansions
            return state, update(averaging, jnp.nan_to_num(info.acceptance_rate)), row

        def iterate(index: Any, carry: Any) -> Any:
            state, averaging, record = carry
            state, averaging, row = step(jax.random.fold_in(chain.key, index), state, averaging)
            record = {name: rows.at[index].set(row[name]) for name, rows in record.items()}
            return state, averaging, record

        real = chain.position.dtype
        record = {n: jnp.zeros((STRETCH, unit.size), real) for n in ("offset", "gradient")}
        record |= {
            n: jnp.zeros(STRETCH, real) for n in ("lp", "energy", "acceptance_rate", "step_size")
        }
        record |= {"diverging": jnp.zeros(STRETCH, bool), "n_steps": jnp.zeros(STRETCH, int)}
        if kernel == "nuts":
            record["tree_depth"] = jnp.zeros(STRETCH, int)
        state = HMCState(jnp.zeros_like(unit), chain.log_density, chain.gradient)
        return jax.lax.fori_loop(0, tuning.count, iterate, (state, chain.averaging, record))[1:]

    return advance
