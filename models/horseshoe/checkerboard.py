"""A large Gaussian field: its mean, draws and whitening, in time linear in the nodes.

Red nodes are independent given the black ones, and are removed exactly. The black ones' precision
S is solved by conjugate gradients, and never formed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import rsqrt, stop_gradient

from .gaussian import Gaussian

_MOST_STEPS = 20_000


class Colours(NamedTuple):
    red: Any
    black: Any


class Reduced:
    """The field less each node's `guess`, its mean if its neighbours were zero.

    That remainder is small however bright the image is, so `real` may be float32. Totals are taken
    in the field's own type. A `tolerance` bounds the length of a solve's error, over all nodes
    together, in posterior standard deviations.
    """

    def __init__(self, gaussian: Gaussian, real: Any) -> None:
        self._gaussian, self._graph, self._real = gaussian, gaussian.graph, real
        graph, self._rho = self._graph, jnp.asarray(gaussian.dependence, real)
        variance = 1 / gaussian.diagonal
        self._whole_guess = gaussian.shift * variance
        self._guess = Colours(*graph.split(self._whole_guess.astype(real)))
        self._variance = red, black = Colours(*graph.split(variance.astype(real)))  # zero at ghosts
        self._precision = jnp.where(black > 0, 1 / black, 0)
        pivot = self._precision - self._rho**2 * graph.to_black(red)  # the diagonal of S
        self._sd = jnp.where(black > 0, rsqrt(pivot), 0)

    def _on_red(self, black: Any) -> Any:
        """How far the black nodes move the red ones' means."""
        return self._rho * self._variance.red * self._graph.to_red(black)

    def _on_black(self, red: Any, black: Any) -> Any:
        return self._rho * (self._graph.to_black(red) + self._graph.among_black(black))

    def _times(self, x: Any) -> Any:
        """Sx."""
        return self._precision * x - self._on_black(self._on_red(x), x)

    def _solve(self, noise: Colours, tolerance: float) -> Any:
        """The black remainder, with `noise` added to the shift."""
        guess, scale = self._guess, self._sd**2
        red = guess.red + self._on_red(guess.black) + self._variance.red * noise.red
        residual = noise.black + self._on_black(red, guess.black)
        least = jnp.maximum(1 - self._rho, 1e-6)  # of the scaled matrix's eigenvalues

        def unfinished(state: Any) -> Any:
            return (state[3] > tolerance**2 * least) & (state[4] < _MOST_STEPS)

        def step(state: Any) -> Any:
            x, residual, direction, size, count = state
            image = self._times(direction)
            length = size / jnp.vdot(direction, image)
            residual = residual - length * image
            new = jnp.vdot(residual, scale * residual)
            turned = scale * residual + new / size * direction
            return x + length * direction, residual, turned, new, count + 1

        size = jnp.vdot(residual, scale * residual)
        start = jnp.zeros_like(residual), residual, scale * residual, size, 0
        return jax.lax.while_loop(unfinished, step, start)[0]

    def _field(self, black: Any, red_noise: Any) -> Any:
        red = self._on_red(self._guess.black + black) + red_noise
        return self._whole_guess + self._graph.join(red, black)

    def _total(self, terms: Any) -> Any:
        return jnp.sum(terms.astype(self._whole_guess.dtype))

    def draw(self, key: Any, tolerance: float) -> Any:
        """Solve Pu = shift + noise, where the noise has covariance P."""
        graph, keys = self._graph, jax.random.split(key)
        own = graph.staged(lambda key: jax.random.normal(key, graph.shape, self._real), keys[0])
        own *= jnp.sqrt(self._gaussian.excess.astype(self._real))
        shared = jnp.sqrt(self._rho) * graph.edge_noise(keys[1], self._real)
        noise = Colours(*graph.split(own + shared))
        return self._field(self._solve(noise, tolerance), self._variance.red * noise.red)

    def mean(self, tolerance: float) -> Any:
        """Of the black remainder. Whitening is a change of coordinates however rough this is."""
        return self._solve(Colours(0.0, 0.0), tolerance)

    def whiten(self, u: Any, mean: Any) -> Colours:
        """The black nodes' distances from their mean, and the red ones' given those, in sds."""
        red, black = self._graph.split((u - self._whole_guess).astype(self._real))
        red -= self._on_red(self._guess.black + black)
        return Colours(
            jnp.where(self._variance.red > 0, red * rsqrt(self._variance.red), 0),
            jnp.where(self._sd > 0, (black - mean) / self._sd, 0),
        )

    def colour(self, white: Colours, mean: Any) -> Any:
        """The inverse of `whiten`."""
        return self._field(mean + self._sd * white.black, jnp.sqrt(self._variance.red) * white.red)

    def value(self, white: Colours, mean: Any) -> Any:
        """The exponent at `colour(white, mean)` plus the log Jacobian, less the reds' squares."""
        graph, guess, variance = self._graph, self._guess, self._variance.red
        remainder = mean + self._sd * white.black
        black = guess.black + remainder
        pull = self._rho * graph.to_red(black)
        reds = pull * (2 * guess.red + variance * pull) + jnp.log(jnp.where(variance > 0, variance, 1))
        blacks = self._rho * black * graph.among_black(black) - self._precision * remainder**2
        blacks += 2 * jnp.log(jnp.where(self._sd > 0, self._sd, 1))
        alone = jnp.sum(self._gaussian.shift * self._whole_guess)
        return (alone + self._total(reds) + self._total(blacks)) / 2

    def slopes(self, white: Colours, mean: Any) -> tuple[Any, Any, Any]:
        """Of `value` along the dependence, the weight and the shift, if the mean were exact."""
        graph, rho, variance = self._graph, self._rho, self._variance.red
        noise, black = self._sd * white.black, self._guess.black + mean
        felt, pull = graph.to_red(noise), graph.to_red(black)
        image = self._precision * noise - self._on_black(rho * variance * felt, noise)
        unexplained = self._sd**2 * (1 - noise * image)
        spill = rho * variance * (felt**2 + graph.to_red(unexplained))
        red = self._guess.red + rho * variance * pull
        among = black * graph.among_black(black) + noise * graph.among_black(noise)
        along_rho = self._total(jnp.where(variance > 0, red * pull + spill, 0)) + self._total(among) / 2
        spread = graph.join(variance * (1 + rho * spill), noise**2 + unexplained)
        whole = self._whole_guess + graph.join(rho * variance * pull, mean)
        return along_rho, -(whole**2 + spread) / 2, whole


def log_density(gaussian: Gaussian, white: Colours, real: Any, tolerance: float) -> Any:
    """`Reduced.value`, with `Reduced.slopes` as its gradient, which needs no second solve.

    Hamiltonian moves stay valid with a gradient that is slightly off: they accept on the value.
    """
    frozen = stop_gradient(gaussian)
    reduced = Reduced(frozen, real)
    mean = reduced.mean(tolerance)
    changes = (a - b for a, b in zip(gaussian[1:], frozen[1:], strict=True))  # all zero
    linear = (jnp.sum(a * b) for a, b in zip(changes, reduced.slopes(white, mean), strict=True))
    return reduced.value(white, mean) + _slope_only(sum(linear))


@jax.custom_jvp
def _slope_only(zero: Any) -> Any:
    return jnp.zeros_like(zero)


_slope_only.defjvps(lambda tangent, *_: tangent)
