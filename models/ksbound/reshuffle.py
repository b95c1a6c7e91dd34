"""Redraw every knot's row, colour by colour, with the atoms integrated out.

A row chooses between itself and a few candidates, by the guide's evidence. Atoms follow
their clusters through standard scores. The model's own likelihood then accepts or refuses each row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ops import segment_max, segment_sum

from .colours import Layout
from .cuts import Cuts
from .rows import Race, Rows

_TRIES = 4


class Setting(NamedTuple):
    """What stays fixed. Atoms are in prior standard deviations from the prior's mean.

    guide: (area + 1, 2), the guide's precision and precision times place; zeros for fillers.
    misfit: from atoms to each area's log likelihood less the guide's; None if that is constant.
    lenient: whether to accept every choice.
    """

    layout: Layout
    alpha: Any
    guide: Any
    misfit: Callable[[Any], Any] | None
    lenient: Any


class Field(NamedTuple):
    """`keys` by entry; `sums` of the guide by block; `blocks`, `atoms` and `misfit` by area.

    `slots` is scratch space by block, in which a colour notes where it keeps that block.
    """

    keys: Any
    sums: Any
    slots: Any
    blocks: Any
    atoms: Any
    misfit: Any


class Offer(NamedTuple):
    """One colour's candidates, the current one first, and random numbers for each and each row."""

    since: Any
    block: Any
    log_weight: Any
    first_gap: Any
    waits: Any
    luck: Any


def reshuffle(key: Any, setting: Setting, rows: Rows, atoms: Any) -> tuple[Rows, Field]:
    layout, race, keys = setting.layout, Race.of(setting.layout), jax.random.split(key, _TRIES + 3)
    colours, width = layout.area.shape

    cuts = Cuts(layout, setting.guide[:, 1] / (1 + setting.guide[:, 0]), setting.alpha)

    def candidate(index: Any) -> Any:
        new = jax.lax.cond(index > 0, lambda: cuts.draw(keys[index]), lambda: rows)
        since, block = race.by_area(new)
        return new, since, block, cuts.log_weight(new, block)

    candidates, since, block, weights = jax.lax.map(candidate, jnp.arange(_TRIES + 1))
    entry_keys = race.keys(rows, since[0], block[0])
    blocks = race.block(entry_keys[layout.entries].min(1))
    sums = segment_sum(setting.guide[:-1], blocks, race.count + 1)
    precision, shift = sums[blocks].T
    scores = jax.random.normal(keys[-1], (race.count + 1,), jnp.float32).astype(atoms.dtype)
    scores = scores.at[blocks].set((atoms - shift / (1 + precision)) * jnp.sqrt(1 + precision))
    misfit = setting.misfit(atoms) if setting.misfit else None
    field = Field(entry_keys, sums, jnp.zeros(race.count + 1, jnp.int32), blocks, atoms, misfit)

    shape = 2, colours, _TRIES + 2, layout.first.shape[1]
    uniform = jax.random.uniform(keys[-2], shape, jnp.float32, minval=1e-9)
    first_gaps = jnp.take_along_axis(rows.gap.reshape(colours, width), layout.first, 1)

    def step(field: Field, inputs: Any) -> Any:
        start, own, *rest = inputs
        parts = (jax.lax.dynamic_slice_in_dim(x, start, width, 1) for x in (since, block))
        return _colour(setting, race, scores, field, start, own, Offer._make((*parts, *rest)))

    starts = width * jnp.arange(colours, dtype=jnp.int32)
    offered = weights.swapaxes(0, 1), first_gaps, uniform[0], jnp.log(uniform[1])
    inputs = starts, layout._replace(entries=None), *offered
    field, (choice, first_gap) = jax.lax.scan(step, field, inputs)
    if setting.misfit is None:
        blocks = race.block(field.keys[layout.entries].min(1))
        field = field._replace(blocks=blocks, atoms=_atoms(field.sums[blocks], scores[blocks]))
    choice, first_gap = (jnp.take_along_axis(x, layout.row, 1).ravel() for x in (choice, first_gap))
    order, gap = (_at(x, choice, jnp.arange(race.count)) for x in candidates)
    return Rows(order, jnp.where(race.rank == 0, first_gap, gap)), field


def _colour(
    setting: Setting, race: Race, scores: Any, field: Field, start: Any, own: Layout, offer: Offer
) -> tuple[Field, tuple[Any, Any]]:
    width, rows = len(own.area), len(own.first)
    place, row_of_slot = jnp.arange(width, dtype=jnp.int32), jnp.tile(own.row, 2)

    # Each entry has two slots: for the block that may start at it, and for its area's fallback.
    fallback = _at(field.keys, own.rivals).min(1)
    rival = race.block(fallback)
    slots = field.slots.at[rival].set(width + place)
    rival_slot = _at(slots, rival)
    in_slot = jnp.append(start + place, jnp.where(rival_slot == width + place, rival, race.count))

    horizon = segment_max(race.time(fallback), own.row, rows, indices_are_sorted=True)
    first_gap, prior = _first_gaps(setting.alpha, _at(own.size, own.first), horizon, offer)
    keys = race.key(_at(first_gap.T, own.row).T + offer.since, offer.block)
    takes = (keys < fallback) | (own.area == len(field.atoms))
    joined, guide = jnp.where(takes, offer.block - start, rival_slot), _at(setting.guide, own.area)
    sums = jax.vmap(lambda slot: segment_sum(guide, slot, 2 * width))(joined)
    sums = (_at(field.sums, in_slot) - sums[0]) + sums

    precision, shift = 1 + sums[..., 0], sums[..., 1]
    evidence = (shift**2 / precision - jnp.log(precision.astype(jnp.float32))) / 2
    evidence = segment_sum((evidence[:, :width] + evidence[:, width:]).T, own.row, rows).T
    choice = jnp.argmax(prior + evidence - jnp.log(-offer.luck[:-1]), 0).astype(jnp.int32)

    def chosen(x: Any, row: Any) -> Any:
        return _at(x, _at(choice, row), jnp.arange(len(row)))

    if setting.misfit:
        slot = _at(slots, field.blocks)
        slot = jnp.where(_at(in_slot, slot) == field.blocks, slot, 2 * width)
        slot = slot.at[own.area].set(chosen(joined, own.row), mode="drop")
        owner = _at(jnp.append(row_of_slot, rows - 1), slot)
        slot_atoms = _atoms(chosen(sums, row_of_slot), _at(scores, in_slot))
        atoms = jnp.where(slot < 2 * width, _at(slot_atoms, slot), field.atoms)
        misfit = setting.misfit(atoms)
        accept = (
            offer.luck[-1] < segment_sum(misfit - field.misfit, owner, rows)
        ) | setting.lenient
        choice = jnp.where(accept & (jnp.arange(rows) < rows - 1), choice, 0)
        changed = _at(choice, owner) > 0
        field = field._replace(
            blocks=jnp.where(changed, _at(in_slot, slot), field.blocks),
            atoms=jnp.where(changed, atoms, field.atoms),
            misfit=jnp.where(changed, misfit, field.misfit),
        )
    field = field._replace(
        keys=jax.lax.dynamic_update_slice(field.keys, chosen(keys, own.row), (start,)),
        sums=field.sums.at[in_slot].set(chosen(sums, row_of_slot)),
        slots=slots,
    )
    return field, (choice, chosen(first_gap, jnp.arange(rows)))


def _first_gaps(alpha: Any, size: Any, horizon: Any, offer: Offer) -> tuple[Any, Any]:
    """Each candidate's first gap, and its log prior weight.

    A row whose first stick comes after its `horizon` takes no area, and most draws from the prior
    are such. So one candidate stands for all of those, and the others come early enough. They
    lean towards the start, where a row can overtake its neighbours.
    """
    rate = size / (alpha + size)
    early = -jnp.expm1(-rate * horizon)
    late = jnp.arange(_TRIES + 1)[:, None] == jnp.where(offer.first_gap > horizon, 0, 1)
    uniform = offer.waits[:-1].at[0].set(jnp.sqrt(-jnp.expm1(-rate * offer.first_gap) / early))
    waits = -jnp.log1p(-jnp.where(late, uniform, uniform**2 * early)) / rate
    gaps = (jnp.where(late, horizon, 0) + waits).at[0].set(offer.first_gap)
    weight = jnp.where(late, -rate * horizon, jnp.log(2 * uniform * early / _TRIES))
    return gaps, offer.log_weight + weight


def _atoms(sums: Any, scores: Any) -> Any:
    return sums[:, 1] / (1 + sums[:, 0]) + scores * jax.lax.rsqrt(1 + sums[:, 0])


def _at(array: Any, *indices: Any) -> Any:
    """`array[indices]`, without the cost of allowing for negative ones."""
    return array[tuple(index.astype(jnp.uint32) for index in indices)]
