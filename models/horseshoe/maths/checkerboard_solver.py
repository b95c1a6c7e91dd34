"""A large Gaussian field: its mean, draws and whitening, in time linear in the nodes.

Red nodes are independent given the black ones, and are removed exactly. The black ones' precision
S is never formed. Solves are by successive over-relaxation: its error has a bound that is known
beforehand, and on a CPU a step costs a sixth of one of conjugate gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import rsqrt, stop_gradient

from .field_posterior import Gaussian

_MOST_STEPS, _MOST_ROUGH_STEPS, _ROUGH = 100_000, 300, 2e-3


class Colours(NamedTuple):
    red: Any
    black: Any


def _where(real: Any, function: Any, x: Any) -> Any:
    """Zero at the ghosts, with a gradient that is finite there."""
    return jnp.where(real, function(jnp.where(real, x, 1)), 0)


class Reduced:
    """The field less each node's `guess`, its mean if its neighbours were zero.

    That remainder is small however bright the image is, so `real` may be float32. Totals are taken
    in the field's own type.
    """

    def __init__(self, gaussian: Gaussian, real: Any) -> None:
        self._gaussian, self._graph, self._real = gaussian, gaussian.graph, real
        graph, self._rho = self._graph, jnp.asarray(gaussian.dependence, real)
        variance = 1 / gaussian.diagonal
        self._whole_guess = gaussian.shift * variance
        self._guess = Colours(*graph.split(self._whole_guess.astype(real)))
        self._variance = red, black = Colours(*graph.split(variance.astype(real)))  # zero at ghosts
        self._precision = _where(black > 0, jnp.reciprocal, black)
        pivot = self._precision - self._rho**2 * graph.to_black(red)  # the diagonal of S
        self._sd = _where(black > 0, rsqrt, pivot)

    def _on_red(self, black: Any) -> Any:
        """How far the black nodes move the red ones' means."""
        return self._rho * self._variance.red * self._graph.to_red(black)

    def _on_black(self, red: Any, black: Any) -> Any:
        return self._rho * (self._graph.to_black(red) + self._graph.among_black(black))

    def _source(self, noise: Colours) -> Colours:
        """Each node's remainder if its neighbours had none, with `noise` added to the shift."""
        guess, variance = self._guess, self._variance
        black = variance.black * (noise.black + self._on_black(*guess))
        return Colours(self._on_red(guess.black) + variance.red * noise.red, black)

    def _solve(self, source: Colours, shrinkage: Any, most: int) -> Any:
        """The black remainder, with about that share of its error left."""
        rho = jnp.clip(self._rho, 0.1, 1 - jnp.finfo(self._real).eps)
        omega = 2 / (1 + jnp.sqrt((1 - rho) * (1 + rho)))
        steps = jnp.nan_to_num(jnp.ceil(jnp.log(shrinkage / 2) / jnp.log(omega - 1)))
        gain = [self._rho * variance for variance in self._variance]
        return self._graph.relax(source, gain, omega, jnp.clip(steps, 1, most).astype(int))

    def _field(self, black: Any, red_noise: Any) -> Any:
        red = self._on_red(self._guess.black + black) + red_noise
        return self._whole_guess + self._graph.join(red, black)

    def _total(self, terms: Any) -> Any:
        return jnp.sum(terms.astype(self._whole_guess.dtype))

    def draw(self, key: Any, tolerance: float) -> Any:
        """Solve Pu = shift + noise, where the noise has covariance P.

        `tolerance` bounds the error's length, over all nodes together, in posterior sds.
        """
        own, shared = self._graph.noises(key, self._real)
        own *= jnp.sqrt(self._gaussian.excess.astype(self._real))
        noise = Colours(*self._graph.split(own + jnp.sqrt(self._rho) * shared))
        source = self._source(noise)
        square = sum(
            jnp.sum(jnp.where(v > 0, x * x / v, 0))
            for x, v in zip(source, self._variance, strict=True)
        )
        shrinkage = tolerance / 10 * jnp.sqrt((1 - self._rho) / square)
        return self._field(
            self._solve(source, shrinkage, _MOST_STEPS), self._variance.red * noise.red
        )

    def mean(self) -> Any:
        """Of the black remainder. Whitening is a change of coordinates however rough this is."""
        return self._solve(self._source(Colours(0.0, 0.0)), _ROUGH, _MOST_ROUGH_STEPS)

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
        red = _where(self._variance.red > 0, jnp.sqrt, self._variance.red)
        return self._field(mean + self._sd * white.black, red * white.red)

    def whole_mean(self) -> Any:
        return self._field(self.mean(), 0.0)

    def log_volume(self) -> Any:
        """The log Jacobian of `colour`."""
        variance = self._variance.red
        return self._total(jnp.log(jnp.where(variance > 0, variance, 1))) / 2 + self._total(
            jnp.log(jnp.where(self._sd > 0, self._sd, 1))
        )

    def value(self, white: Colours, mean: Any) -> Any:
        """The exponent at `colour(white, mean)` plus the log Jacobian, less the reds' squares."""
        graph, guess, variance = self._graph, self._guess, self._variance.red
        remainder = mean + self._sd * white.black
        black = guess.black + remainder
        pull = self._rho * graph.to_red(black)
        reds = pull * (2 * guess.red + variance * pull)
        blacks = self._rho * black * graph.among_black(black) - self._precision * remainder**2
        alone = jnp.sum(self._gaussian.shift * self._whole_guess)
        return (alone + self._total(reds) + self._total(blacks)) / 2 + self.log_volume()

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
        along_rho = (
            self._total(jnp.where(variance > 0, red * pull + spill, 0)) + self._total(among) / 2
        )
        spread = graph.join(variance * (1 + rho * spill), noise**2 + unexplained)
        whole = self._whole_guess + graph.join(rho * variance * pull, mean)
        return along_rho, -(whole**2 + spread) / 2, whole


def coloured(gaussian: Gaussian, white: Colours, real: Any) -> tuple[Any, Any]:
    """The field and the log Jacobian of `Reduced.colour`. A gradient takes one more solve."""
    frozen, centred = stop_gradient(gaussian), gaussian._replace(shift=0 * gaussian.shift)
    mean = jax.lax.custom_linear_solve(
        lambda u: -jax.grad(centred.exponent)(u),
        gaussian.shift,
        lambda _, shift: Reduced(frozen._replace(shift=shift), real).whole_mean(),
        symmetric=True,
    )
    about = Reduced(centred, real)
    return mean + about.colour(white, 0.0), about.log_volume()


def log_density(gaussian: Gaussian, white: Colours, real: Any) -> Any:
    """`Reduced.value`, with `Reduced.slopes` as its gradient, which needs no second solve.

    Hamiltonian moves stay valid with a gradient that is slightly off: they accept on the value.
    """
    frozen = stop_gradient(gaussian)
    reduced = Reduced(frozen, real)
    mean = reduced.mean()
    changes = (a - b for a, b in zip(gaussian[1:], frozen[1:], strict=True))  # all zero
    linear = (jnp.sum(a * b) for a, b in zip(changes, reduced.slopes(white, mean), strict=True))
    return reduced.value(white, mean) + _slope_only(sum(linear))


@jax.custom_jvp
def _slope_only(zero: Any) -> Any:
    return jnp.zeros_like(zero)


_slope_only.defjvps(lambda tangent, *_: tangent)
