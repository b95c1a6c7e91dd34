"""Gaussian random walks, given Gaussian evidence about where they are in each period."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Paths(NamedTuple):
    """A step has the mean `shift - drag * place` from the place before, and the deviation `sd`.

    These are by period and kind. The steps, or `atoms`, and their `scores` are by kind and period.
    """

    shift: Any
    drag: Any
    sd: Any

    def scores(self, atoms: Any) -> Any:
        before = jnp.cumsum(atoms, 1) - atoms
        return (atoms - self.shift.T + self.drag.T * before) / self.sd.T

    def atoms(self, scores: Any) -> Any:
        def forwards(place: Any, own: Any) -> Any:
            step = own[0] - own[1] * place
            return place + step, step

        parts = self.shift + self.sd * scores.T, self.drag
        return jax.lax.scan(forwards, jnp.zeros_like(self.sd[0]), parts)[1].T

    @property
    def log_volume(self) -> Any:
        return jnp.log(self.sd).sum()


def paths_given(loc: Any, scale: Any, weight: Any, pull: Any) -> Paths:
    """Steps are Normal(loc, scale), and a place x has the log likelihood pull x - weight x² / 2."""

    def backwards(later: Any, own: Any) -> Any:
        loc, scale, weight, pull = own[0], own[1], own[2] + later[0], own[3] + later[1]
        kept = 1 / (1 + scale**2 * weight)
        step = Paths(kept * (loc + scale**2 * pull), 1 - kept, scale * jnp.sqrt(kept))
        return (kept * weight, kept * (pull - weight * loc)), step

    zero = jnp.zeros_like(weight[0])
    return jax.lax.scan(backwards, (zero, zero), (loc, scale, weight, pull), reverse=True)[1]
