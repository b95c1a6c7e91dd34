"""A start and a mass matrix for the sites beside the field, by Fisher scoring.

The information is that of a field that is locally stationary, so it needs no solve. It only guides
the sampler: a poor guess costs speed and nothing else.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.density import log_terms
from ...inference.gibbs import Guide
from ...inference.moves import Blocks, State
from ...inference.tracing import Snapshot, executable
from .bases import Basis
from .conditional import Conditional, image_site, observation

MOST_OTHERS = 24
_MOST_STEPS, _HALVINGS, _LEAST_CURVATURE = 80, 6, 0.25


def _spectrum() -> tuple[np.ndarray, np.ndarray]:
    """A lattice's eigenvalues of M⁻¹A, in five groups that are finer towards the smooth modes."""
    waves = np.cos(np.linspace(0, np.pi, 100))
    groups = np.split(np.sort(waves[:, None] + waves, None) / 2, [5000, 8000, 9400, 9900])
    return np.array([x.mean() for x in groups]), np.array([x.size / 1e4 for x in groups])


_MODES, _SHARES = _spectrum()


class Information:
    """About the position, from the data and the priors, and with `held` from the whitened field.

    The basis's weights, whatever their name, get their block from its `gram`.
    """

    def __init__(self, conditional: Conditional, basis: Basis | None, held: bool) -> None:
        self._conditional, self._basis, self._held = conditional, basis, held
        coordinates, target = conditional.coordinates, conditional.coordinates.target
        self._size, self._weights = coordinates.centre.size, slice(0, 0)
        for name in target.names("latent"):
            if basis and name != conditional.name and target.sites[name].shape == basis.shape:
                self._weights = coordinates.places(name)
        self.others = np.delete(np.arange(self._size), self._weights)
        if len(self.others) <= MOST_OTHERS:
            inputs = coordinates.arguments, conditional.terms.operands, conditional.graph, basis
            self._parts = Snapshot(self._compute, coordinates.centre, inputs)

    def _compute(self, position: Any, inputs: Any) -> tuple[Any, Any, Any]:
        (arguments, operands, graph, basis), conditional = inputs, self._conditional
        target, zero = conditional.coordinates.target, jnp.zeros(graph.shape, position.dtype)

        def features(position: Any) -> Any:
            gaussian = conditional.at(position, graph, operands)[1]
            trace = conditional.trace((position, zero), arguments)[0]
            return gaussian.weight, gaussian.dependence, *observation(trace, image_site(target, zero.shape))

        def log_prior(position: Any) -> Any:
            trace, volume = conditional.trace((position, zero), arguments)
            names = set(target.names("latent")) - {conditional.name}
            return volume + sum(jnp.sum(log_terms(trace[name])) for name in sorted(names))

        (weight, rho, _, variance), linear = jax.linearize(features, position)

        def by_pixel(change: Any) -> Any:
            d_weight, d_rho, d_mean, d_variance = linear(change)
            seen, degree, least = weight > 0, graph.degree, graph.degree * (1 - rho)
            total = seen * d_mean**2 / variance * least / (least + weight)
            for mode, share in zip(_MODES.tolist(), _SHARES.tolist(), strict=True):
                prior, d_prior = degree * (1 - rho * mode), -degree * mode * d_rho
                after = (d_weight + d_prior) / (prior + weight)
                total += share / 2 * (seen * d_variance / variance + after - d_prior / prior) ** 2
                if self._held:  # half of the nodes are
                    total += share / 4 * (after - d_weight / (degree + weight)) ** 2
            return total

        directions = np.eye(self._size, dtype=position.dtype)[self.others]
        rows = jax.lax.map(jax.grad(lambda x: by_pixel(x).sum() / 2), directions)
        prior = -jax.jvp(jax.grad(log_prior), (position,), (jnp.ones_like(position),))[1]
        if len(self.others) == self._size:
            return rows, prior, None
        level = jnp.zeros_like(position).at[self._weights].set(jnp.ravel(basis.level))
        return rows, prior, by_pixel(level) / basis(basis.level) ** 2

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """The mean over those positions."""
        found = [self._parts.evaluate(position) for position in positions]
        rows, prior, by_pixel = jax.tree.map(lambda *x: np.nan_to_num(np.mean(x, 0, float), posinf=0), *found)
        matrix = np.zeros((self._size, self._size))
        if self._basis and by_pixel is not None:
            matrix[self._weights, self._weights] = self._basis.gram(by_pixel)
        matrix[self.others], matrix[:, self.others] = rows, rows.T
        return matrix + np.diag(np.maximum(prior, _LEAST_CURVATURE))

    def whitening(self, positions: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self(positions))
        return (vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE))) @ vectors.T


def guide(
    information: Information,
    identity: Hashable,
    build: Callable[[Any], Blocks],
    operands: Any,
    centre: np.ndarray,
) -> Guide | None:
    """Climb until the slope is no more than chance would give, with a fresh field at each step."""
    if len(information.others) > MOST_OTHERS:
        return None

    def look(key: Any, state: State, position: Any, operands: Any) -> Any:
        blocks, key = build(operands), jax.random.wrap_key_data(key, impl="philox4x32")
        collapsed = blocks.collapse(state)
        value, slope = jax.value_and_grad(collapsed.log_density)(position)
        for move in blocks.moves.values():
            state = move(key, collapsed.restore(key, position)[0])[0]
        return value, slope, state

    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lambda x: build(x).start(None, jnp.asarray(centre)), operands)
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)._replace(position=centre)
    run = executable((identity, "look"), look, np.zeros(2, np.uint32), state, centre, operands)

    def visit(position: np.ndarray) -> Any:
        return run(rng.integers(2**32, size=2, dtype=np.uint32), state, position, operands)

    state = visit(centre)[2]
    for _ in range(_MOST_STEPS):
        height, slope = jax.device_get(visit(centre)[:2])
        if not (np.isfinite(height) and np.isfinite(slope).all()):
            break
        step = np.linalg.solve(information(centre[None]), slope)
        if step @ slope < 1 + step.size / 2:
            break
        for shrink in 0.5 ** np.arange(_HALVINGS) / max(np.abs(step).max(), 1):
            trial = (centre + shrink * step).astype(centre.dtype)
            value, _, after = visit(trial)
            if value > height:
                centre, state = trial, after
                break
        else:
            break
    return Guide(centre, information.whitening)
