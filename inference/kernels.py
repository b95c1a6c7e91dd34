"""One chain's next stretch of BlackJAX transitions, as a single program for the device."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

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
    dual averaging. A flow keeps that `persistence` of each coordinate's momentum between sweeps.
    """

    count: Any
    adapting: Any
    step_size: Any
    target_accept: Any
    damping: Any
    whitening: Any
    length: Any
    persistence: Any = None


def whitened(value_and_gradient: Callable[[Any], Any], start: Any, whitening: Any) -> Any:
    """The log density at `start + whitening @ u`, as a function of u with that given gradient."""

    def both(u: Any) -> tuple[Any, Any]:
        value, slope = value_and_gradient(start + along(whitening, u))
        return value, along(whitening.T, slope)

    log_density = jax.custom_vjp(lambda u: both(u)[0])
    log_density.defvjp(both, lambda slope, weight: (weight * slope,))
    return log_density


def along(whitening: Any, u: Any) -> Any:
    return whitening @ u if whitening.ndim == 2 else whitening * u


def step_size(tuning: Tuning, averaging: Any) -> Any:
    return jnp.where(tuning.adapting, jnp.exp(averaging.log_step_size), tuning.step_size)


def averaged(tuning: Tuning, averaging: Any, acceptance_rate: Any) -> Any:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    update = dual_averaging_adaptation(tuning.target_accept, gamma=tuning.damping)[1]
    return update(averaging, jnp.nan_to_num(acceptance_rate))


def leapfrogs(chance: Any, tuning: Tuning, size: Any, max_tree_depth: int) -> Any:
    """A random duration breaks the resonances of fixed-length trajectories."""
    return jnp.clip(
        jnp.ceil(tuning.length * (0.5 + chance) / size), 1, 2**max_tree_depth - 1
    ).astype(int)


def glide(slope: Callable[[Any], Any], momentum: Any, size: Any, steps: Any) -> Any:
    """BlackJAX's leapfrogs from the origin, under unit mass. They never ask for a density.

    Returns the last state, and the slope at the origin.
    """
    from blackjax.mcmc.integrators import IntegratorState, velocity_verlet

    zero = jnp.zeros_like(momentum)
    log_density = whitened(lambda u: (zero[0], slope(u)), zero, zero + 1)
    step: Any = velocity_verlet(log_density, cast(Any, lambda p: p @ p / 2))

    def advance(index: Any, carry: Any) -> Any:
        # A first step of no length finds the slope at the origin, with no second copy to compile.
        state = step(carry[0], jnp.where(index, size, 0))
        return state, jnp.where(index, carry[1], state.logdensity_grad)

    start = IntegratorState._make((zero, momentum, zero[0], zero))
    return jax.lax.fori_loop(0, steps + 1, advance, (start, zero))


def transition(kernel: str, max_tree_depth: int, tuning: Tuning) -> Callable[..., Any]:
    """Build `(key, state, log_density, averaging) -> (state, averaging, statistics)`."""
    # Importing BlackJAX starts JAX's backend, after which users can no longer configure devices.
    import blackjax

    def move(key: Any, state: Any, log_density: Any, size: Any) -> tuple[Any, Any]:
        unit = jnp.ones_like(state.position)
        if kernel == "nuts":
            return blackjax.nuts.build_kernel()(key, state, log_density, size, unit, max_tree_depth)
        key, jitter = jax.random.split(key)
        steps = leapfrogs(jax.random.uniform(jitter), tuning, size, max_tree_depth)
        return blackjax.hmc.build_kernel()(key, state, log_density, size, unit, steps)

    def step(key: Any, state: Any, log_density: Any, averaging: Any) -> tuple[Any, Any, Any]:
        size = step_size(tuning, averaging)
        state, info = move(key, state, log_density, size)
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
        return state, averaged(tuning, averaging, info.acceptance_rate), row

    return step


def fresh_averaging(step_size: float, chains: int, real: Any) -> Any:
    """Each chain's state of dual averaging, about `step_size`."""
    from blackjax.adaptation.step_size import DualAveragingAdaptationState

    log_size, zero = np.full(chains, np.log(step_size), real), np.zeros(chains, real)
    first = np.ones(chains, np.int32)
    return DualAveragingAdaptationState._make((log_size, log_size, first, zero, log_size))


def blank_record(kernel: str, position: Any) -> dict[str, Any]:
    """Room for a stretch of the statistics that `transition` gives."""
    real = position.dtype
    kinds = dict.fromkeys(("lp", "energy", "acceptance_rate", "step_size"), real)
    kinds |= {"diverging": bool, "n_steps": int} | ({"tree_depth": int} if kernel == "nuts" else {})
    record = {n: jnp.zeros((STRETCH, position.size), real) for n in ("offset", "gradient")}
    return record | {name: jnp.zeros(STRETCH, kind) for name, kind in kinds.items()}


def stretch(gradient: Snapshot, kernel: str, max_tree_depth: int) -> Callable[..., Any]:
    """Build `(chain, tuning, operands) -> (averaging, record)`; `count` rows of it are filled."""
    from blackjax.mcmc.hmc import HMCState

    def advance(chain: Chain, tuning: Tuning, operands: list[Any]) -> Any:
        step = transition(kernel, max_tree_depth, tuning)
        log_density = whitened(lambda x: gradient(x, operands), chain.position, tuning.whitening)

        def iterate(index: Any, carry: Any) -> Any:
            state, averaging, record = carry
            key = jax.random.fold_in(chain.key, index)
            state, averaging, row = step(key, state, log_density, averaging)
            record = {name: rows.at[index].set(row[name]) for name, rows in record.items()}
            return state, averaging, record

        record = blank_record(kernel, chain.position)
        state = HMCState(jnp.zeros_like(chain.position), chain.log_density, chain.gradient)
        return jax.lax.fori_loop(0, tuning.count, iterate, (state, chain.averaging, record))[1:]

    return advance
