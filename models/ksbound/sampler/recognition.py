"""Which site plays which part in the given model. Types and shapes tell, never names."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ....inference.errors import InputError
from ....inference.tracing import (
    BoundModel,
    Trace,
    bare,
    examined,
    log_terms,
    pick,
    traced,
    typical_sites,
    typical_value,
)
from ..maths.graph import Graph
from ..sticks import StickLabels

COUPLED = "an area's likelihood depends on more than its own atom"
_OWN_GRAPH = "'{}' must use data.graph. Give prepare other edges, or another number of sticks."


class Roles(NamedTuple):
    """The names of the sites.

    knots: None if they are not sampled.
    sticks: None unless they are Beta, and feed the labels alone.
    plain_atoms: whether the atoms are independent and alike, with a `loc` and a `scale`.
    unit_sticks: whether the sticks' first parameter is 1.
    areas: the observed sites and factors that have terms for each area.
    above_labels: the latent sites on which the labels' prior depends, however remotely.
    spare: the sites that need not be stored, since `replay` can do without them.
    standard: whether sticks and knots are as in the paper, so that its closed forms hold.
    obstacle: why the untruncated sampler cannot stand in, if it cannot.
    coupled: whether the density is known to depend on more than each area's own atom.
    shifted: whether that is only by a shift of all effects, which the site `level` can take up.
    compared: whether the draws should keep what `left_out` needs.
    """

    labels: str
    atoms: str
    knots: str | None
    sticks: str | None
    plain_atoms: bool
    unit_sticks: bool
    areas: tuple[str, ...]
    above_labels: tuple[str, ...]
    spare: tuple[str, ...]
    standard: bool
    obstacle: str | None
    coupled: bool = False
    shifted: bool = False
    compared: bool = False

    @property
    def held(self) -> tuple[str, ...]:
        """The sites that Gibbs moves draw."""
        names = self.labels, self.knots, self.sticks, self.atoms * self.plain_atoms
        return tuple(name for name in names if name)

    def plain(self) -> "Roles":
        """With every continuous site left to NUTS."""
        return self._replace(sticks=None, plain_atoms=False)


def area_terms(site: Any) -> Any:
    return log_terms(site | {"fn": bare(site["fn"])})


def read(target: BoundModel, graph: Graph) -> Roles | None:
    """None if no latent site is a `StickLabels`."""
    latent = target.names("latent")
    if not (both := traced(_constants, target, graph).evaluate()):
        return None
    found, facts = both
    if not np.array_equal(facts["members"], graph.members):
        raise InputError(_OWN_GRAPH.format(found["labels"]))
    labels, atoms, knots, sticks = (found[role] for role in ("labels", "atoms", "knots", "sticks"))

    shapes = examined(typical_sites, target).shapes
    parents = examined(_outputs, target, sticks, at=shapes).parents

    def fed_by(site: str | None) -> list[str]:
        return [name for name, own in parents.items() if site in own and name not in (site, labels)]

    above = {labels}
    for name in reversed(latent):
        above |= set(parents[name] if name in above else ())
    derived = target.names("deterministic")
    unit = bool(facts["unit"]) and not parents.get("")
    standard = unit and bool(facts["uniform"]) and found["same_sticks"]
    elsewhere = [*fed_by(sticks), *fed_by(knots)]
    elsewhere += [
        n for n in (*fed_by(atoms), *fed_by(labels)) if n not in (*found["areas"], *derived)
    ]
    obstacles = {
        "its sticks are not Beta(1, α), or its knots not uniform": not standard,
        "its atoms are not independent Normals": not found["normal_atoms"],
        f"'{(elsewhere or [''])[0]}' depends on the clusters, and not area by area": elsewhere,
        COUPLED: facts["coupled"],
    }
    collapsible = found["plain_atoms"] and all(name in derived for name in fed_by(sticks))
    spare = [name for name in (sticks, knots) if name and not fed_by(name)]
    if facts["direct"] and set(parents["effect"]) == {atoms, labels} and not elsewhere:
        spare.append(atoms)
    is_free = set(fed_by("level")) <= {*found["areas"], *derived} - {"effect"}
    return Roles(
        labels=labels,
        atoms=atoms,
        knots=knots,
        sticks=sticks if collapsible else None,
        plain_atoms=found["plain_atoms"],
        unit_sticks=unit,
        areas=found["areas"],
        above_labels=tuple(sorted(above)),
        spare=tuple(spare),
        standard=standard and collapsible,
        obstacle=next((text for text, holds in obstacles.items() if holds), None),
        coupled=bool(facts["coupled"]),
        shifted=bool(facts["coupled"] and facts["shift"] and is_free),
    )


def _constants(target: BoundModel, graph: Graph) -> tuple[dict[str, Any], ...]:
    trace = target.trace(_spread_out(graph))
    found = _by_type(target, trace, graph)
    if not found:
        return ()
    return found, _by_value(trace, found, graph) | {"coupled": _coupled(target, found, graph)}


def _coupled(target: BoundModel, found: dict[str, Any], graph: Graph) -> Any:
    """Whether an area's likelihood changes with the others' atoms. The sweeps check this too."""
    latent = typical_sites(target) | {found["labels"]: jnp.arange(graph.areas)}

    def areas(atoms: Any) -> Any:
        trace = target.trace(latent | {found["atoms"]: latent[found["atoms"]] + atoms})
        each = (area_terms(trace[x]).reshape(graph.areas, -1).sum(1) for x in found["areas"])
        return sum(each, jnp.zeros(graph.areas))

    way = 2 + jnp.sin(jnp.arange(1.0 * graph.sticks + graph.areas))
    linear = jax.linearize(areas, way / 100)[1]
    whole, own = linear(way), linear(1 + 0 * way) * way[: graph.areas]
    return jnp.abs(whole - own).sum() > 1e-3 * jnp.abs(whole).sum()


def _outputs(target: BoundModel, sticks: str | None, values: Any) -> dict[str, Any]:
    trace = target.trace(values)
    terms = {n: log_terms(trace[n]) for n in target.names("latent", "observed", "factor")}
    first = {"": bare(trace[sticks]["fn"]).concentration1 + jnp.zeros(())} if sticks else {}
    return terms | pick(trace, target.names("deterministic")) | first


def _spread_out(graph: Graph) -> Callable[[Any], Any]:
    """Typical values, but with an atom for each area, from tiny to huge."""

    def choose(site: Any) -> Any:
        value = typical_value(site)
        if type(site["fn"]) is StickLabels:
            return jnp.arange(value.size)
        if site["name"] == "atoms" and value.shape == (graph.sticks + graph.areas,):
            return jnp.resize(jnp.sinh(jnp.linspace(-9, 9, graph.areas)), value.shape)
        return value

    return choose


def _by_value(trace: Trace, found: dict[str, Any], graph: Graph) -> dict[str, Any]:
    sticks, knots = (found[role] and bare(trace[found[role]]["fn"]) for role in ("sticks", "knots"))
    uniform = type(knots) is dist.DiscreteUniform
    low, high = map(jnp.asarray, (knots.low, knots.high) if uniform else (1, 1))
    named = (found["atoms"], found["labels"]) == ("atoms", "labels") and "effect" in trace
    atoms = trace[found["atoms"]]["value"][: graph.areas]
    level = trace.get("level", {}).get("type") == "sample" and not jnp.ndim(trace["level"]["value"])
    named = named and jnp.shape(trace["effect"]["value"]) == atoms.shape
    return {
        "shift": jnp.asarray(named and level and jnp.ptp(trace["effect"]["value"] - atoms) < 1e-2),
        "unit": jnp.all((sticks.concentration1 if sticks else 0) == 1),
        "uniform": jnp.all(low == 0) & jnp.all(high == graph.areas - 1),
        "direct": jnp.asarray(named and jnp.array_equal(trace["effect"]["value"], atoms)),
        "members": trace[found["labels"]]["fn"].graph.members,
    }


def _by_type(target: BoundModel, trace: Trace, graph: Graph) -> dict[str, Any]:
    latent = [name for name in target.names("latent") if trace[name]["scale"] is None]
    labels = [name for name in latent if type(trace[name]["fn"]) is StickLabels]
    if not labels:
        return {}
    fn = trace[labels[0]]["fn"]
    if (fn.graph.sticks, fn.graph.areas) != (graph.sticks, graph.areas):
        raise InputError(_OWN_GRAPH.format(labels[0]))
    knots, sticks = (
        next((name for name in latent if trace[name]["value"] is value), None)
        for value in (fn.knots, fn.sticks)
    )
    count = graph.sticks + graph.areas
    atoms = [
        n for n in latent if target.sites[n].shape == (count,) and not target.sites[n].discrete
    ]
    if len(atoms) != 1:
        raise InputError(
            f"No sampler for the discrete site '{labels[0]}': it needs one sampled site of "
            f"{count} atoms, one for each stick and area, and the model has {len(atoms)}."
        )
    prior, beta = bare(trace[atoms[0]]["fn"]), sticks and bare(trace[sticks]["fn"])
    located = all(hasattr(prior, name) for name in ("loc", "scale"))
    return {
        "labels": labels[0],
        "atoms": atoms[0],
        "knots": knots if knots and not bare(trace[knots]["fn"]).event_shape else None,
        "sticks": sticks if type(beta) is dist.Beta else None,
        "same_sticks": type(beta) is dist.Beta and not beta.shape(),
        "plain_atoms": located and not prior.shape() and prior.support is dist.constraints.real,
        "normal_atoms": type(prior) is dist.Normal and not prior.shape(),
        "areas": tuple(
            name
            for name in target.names("observed", "factor")
            if jnp.shape(area_terms(trace[name]))[:1] == (graph.areas,)
        ),
    }
