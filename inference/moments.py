"""Running means and variances, for fields too large to keep draw by draw."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Moments(NamedTuple):
    """`squares` is the sum of squared distances from the mean. Events have only a count."""

    mean: Any
    squares: Any


def no_moments(like: Any) -> Any:
    """For one stretch of a chain, on the device."""
    if like.dtype == bool:
        return jnp.zeros(like.shape, jnp.uint8)
    return Moments(jnp.zeros(like.shape, like.dtype), jnp.zeros(like.shape, like.dtype))


def updated(moments: Any, value: Any, seen: Any) -> Any:
    """Welford's step, after `seen` values."""
    if value.dtype == bool:
        return moments + value
    change = value - moments.mean
    mean = moments.mean + change * (1 / (seen + 1)).astype(value.dtype)
    return Moments(mean, moments.squares + change * (value - mean))


class Running:
    """Stretches of all chains, pooled in float64."""

    def __init__(self, count: Any = 0, means: Any = (), squares: Any = ()) -> None:
        self.count = int(count)
        self.means: dict[str, Any] = dict(means)
        self._squares: dict[str, Any] = dict(squares)

    def add(self, stretches: dict[str, Any], count: int) -> None:
        """Each entry has a leading axis of chains, which made `count` draws each."""
        added = 0
        for name, stretch in stretches.items():
            means, squares = stretch if isinstance(stretch, Moments) else (stretch / count, None)
            mean, added = means.mean(0, float), count * len(means)
            change, share = mean - self.means.get(name, 0.0), added / (self.count + added)
            self.means[name] = self.means.get(name, 0.0) + share * change
            if squares is not None:
                own = squares.sum(0, float) + added * means.var(0, float)
                between = self.count * share * change**2
                self._squares[name] = self._squares.get(name, 0.0) + own + between
        self.count += added

    def stored(self) -> list[Any]:
        """The arguments that give a copy."""
        return [np.int64(self.count), self.means, self._squares]

    def sd(self, name: str) -> np.ndarray:
        return np.sqrt(self._squares[name] / self.count)
