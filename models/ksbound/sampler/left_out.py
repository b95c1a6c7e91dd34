"""Each response's density given the others, with the area's own label and atom integrated out.

An area chooses a cluster that suits it, or has an atom of its own. Its density there says little
about predicting it, and `loo` cannot correct for that by importance sampling. So each draw records
some further labels for each area, from their prior given all others, and the density is averaged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ops import segment_max, segment_min, segment_sum
from jax.scipy.special import logsumexp

from ....inference.arrays import Record
from ....inference.tracing import BoundModel, bare, log_terms, over_draws, pick
from .atoms import heads_of
from .recognition import Roles
from .replay import restored

RIVALS, COUNT = "rival labels", 11
_NODES, _REACH = 41, 8.0  # the second in prior scales
_LEAST = -1e6  # a log density, which can then be added and taken away again


def rivals(draw: Callable[[Any], Any], labels: Any, count: int, state: Any) -> dict[str, Any]:
    """Each is named by another area that has it, or by the area itself if there is none.

    `draw(key)` gives labels up to `count`. A report has no key, so the state's last bits serve.
    """
    seed = jax.lax.bitcast_convert_type(state.held["atoms"].sum(), jnp.uint32).sum()
    drawn = jax.vmap(draw)(jax.random.split(jax.random.key(seed), COUNT))
    drawn, areas = jnp.vstack([labels, drawn]), jnp.arange(len(labels), dtype=jnp.int32)
    first, last = (x(areas, labels, count + 1)[drawn] for x in (segment_min, segment_max))
    return {RIVALS: jnp.where(last < 0, areas, jnp.where(first == areas, last, first))}


def left_out(target: BoundModel, roles: Roles, sites: Record) -> Record:
    """For the observed sites that have terms for each area."""
    return over_draws(_left_out, sites, target, roles)


def _left_out(target: BoundModel, roles: Roles, values: Any) -> Any:
    trace = target.trace(restored(values))
    latent, prior = pick(trace, target.names("latent")), bare(trace[roles.atoms]["fn"])
    labels, count = latent[roles.labels], len(latent[roles.atoms])
    heads, drawn, areas = heads_of(labels, count), latent[roles.atoms][labels], len(labels)

    def at(atoms: Any) -> tuple[Any, dict[str, Any]]:
        """Each area's log likelihood; and by site its terms, raw and as they count."""
        own = {roles.labels: jnp.arange(areas), roles.atoms: jnp.pad(atoms, (0, count - areas))}
        trace, terms, total = target.trace(latent | own), {}, jnp.zeros(areas)
        for name in roles.areas:
            raw = jnp.maximum(bare(trace[name]["fn"]).log_prob(trace[name]["value"]), _LEAST)
            terms[name] = raw, log_terms(trace[name], raw)
            total += terms[name][1].reshape(areas, -1).sum(1)
        return total, terms

    def of_cluster(atoms: Any) -> Any:
        return segment_sum(at(atoms)[0], heads, areas)[heads] + prior.log_prob(atoms)

    # The nodes lie closest about the atom, at its posterior's scale, and reach over the prior.
    near = jax.vmap(of_cluster)(drawn + 0.01 * prior.scale * np.array([[-1], [0], [1]]))
    unit = prior.scale / jnp.sqrt(jnp.maximum(1e4 * np.array([-1, 2, -1]) @ near, 1))
    reach = jnp.arcsinh((_REACH * prior.scale + jnp.abs(drawn - prior.loc)) / unit)
    even = np.linspace(-1, 1, _NODES)[:, None] * reach
    nodes, widths = drawn + unit * jnp.sinh(even), jnp.log(jnp.cosh(even))
    weights = jax.vmap(of_cluster)(nodes) + widths

    def joining(rival: Any) -> dict[str, Any]:
        own, terms = jax.vmap(at)(nodes[:, rival])
        others = weights[:, rival] - (heads[rival] == heads) * own
        others = jnp.where(rival == jnp.arange(areas), prior.log_prob(nodes) + widths, others)
        whole, found = jax.nn.log_softmax(others, 0) + own, {}
        for name in set(terms) & set(target.names("observed")):
            raw, counted = terms[name]
            rest = jnp.expand_dims(whole, range(2, raw.ndim)) - counted
            found[name] = logsumexp(jnp.stack([rest + raw, rest]), 1)
        return found

    each = jax.lax.map(joining, values[RIVALS])
    return {name: jnp.subtract(*logsumexp(x, 0)) for name, x in each.items()}
