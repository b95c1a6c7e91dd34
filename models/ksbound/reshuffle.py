"""Redraw every knot's row, colour by colour, with the atoms integrated out.

A row chooses between itself and a few draws from the prior, by the guide's evidence. Atoms follow
their clusters through standard scores. The model's own likelihood then accepts or refuses each row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ops import segment_max, segment_sum

from .colours import Layout
from .rows import Race, Rows

TRIES = 4
# Kinds of redraw: the chances of replacing an entry's order, a later gap, and the first gap.
KINDS = ((1.0, 1.0, 1.0), (0.3, 0.3, 0.0))


class Setting(NamedTuple):
    """What stays fixed. Atoms are in prior standard deviations from the prior's mean.

    guide: (area + 1, 2), the guide's precision and precision times place; zeros for fillers.
    misfit: from atoms to each area's log likelihood less the guide's.
    """

    layout: Layout
    alpha: Any
    guide: Any
    misfit: Callable[[Any], Any]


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
    """One colour's candidates, the current one first, and the random numbers to choose by."""

    since: Any
    block: Any
    first_gap: Any
    keeps_time: Any
    noise: Any


def reshuffle(key: Any, setting: Setting, rows: Rows, atoms: Any) -> tuple[Rows, Field]:
    layout, race, keys = setting.layout, Race.of(setting.layout), jax.random.split(key, 3)
    entry_keys = race.keys(rows)
    blocks = race.block(entry_keys[layout.entries].min(1))
    sums = segment_sum(setting.guide[:-1], blocks, race.count + 1)
    precision, shift = sums[blocks].T
    scores = jax.random.normal(keys[0], (race.count + 1,), jnp.float32).astype(atoms.dtype)
    scores = scores.at[blocks].set((atoms - shift / (1 + precision)) * jnp.sqrt(1 + precision))
    slots = jnp.zeros(race.count + 1, jnp.int32)
    field = Field(entry_keys, sums, slots, blocks, atoms, setting.misfit(atoms))

    candidates, offers = _offers(keys[1], setting, race, rows)
    colours, width = layout.area.shape

    def step(field: Field, inputs: Any) -> Any:
        return _colour(setting, race, scores, field, *inputs)

    starts = width * jnp.arange(colours, dtype=jnp.int32)
    per_colour = layout._replace(entries=None)
    field, (choice, first_gap) = jax.lax.scan(step, field, (starts, per_colour, offers))
    choice, first_gap = (jnp.take_along_axis(x, layout.row, 1).ravel() for x in (choice, first_gap))
    order, gap = (jnp.take_along_axis(x, choice[None], 0)[0] for x in candidates)
    return Rows(order, jnp.where(race.rank == 0, first_gap, gap)), field


def _offers(key: Any, setting: Setting, race: Race, rows: Rows) -> tuple[Rows, Offer]:
    """Candidates share the parts that are kept, so they are exchangeable with the current row."""
    layout, keys = setting.layout, jax.random.split(key)
    bits = jax.random.bits(keys[0], (TRIES + 1, race.count), jnp.uint64)
    noise = jax.random.uniform(keys[1], (len(layout.first), 2 * TRIES + 4, layout.first.shape[1]))
    chances = jnp.array(KINDS)[(noise[:, -1] * len(KINDS)).astype(int)]
    own = jnp.take_along_axis(chances, layout.row[..., None], 1).reshape(-1, 3)
    fresh = race.draw(bits[1:], setting.alpha)
    replaced = bits[0].astype(jnp.uint32) < own[:, 0] * 2**32, bits[0] >> 32 < own[:, 1] * 2**32
    candidates = Rows._make(
        jnp.vstack([old, jnp.where(mask, new, old)])
        for old, new, mask in zip(rows, fresh, replaced, strict=True)
    )
    since, block = (
        x.reshape(TRIES + 1, *layout.area.shape).swapaxes(0, 1) for x in race.by_area(candidates)
    )
    first_gap = jnp.take_along_axis(rows.gap.reshape(layout.area.shape), layout.first, 1)
    return candidates, Offer(since, block, first_gap, chances[..., 2] == 0, noise[:, :-1])


def _colour(
    setting: Setting, race: Race, scores: Any, field: Field, start: Any, own: Layout, offer: Offer
) -> tuple[Field, tuple[Any, Any]]:
    width, rows = len(own.area), len(own.first)
    place, row_of_slot = jnp.arange(width, dtype=jnp.int32), jnp.tile(own.row, 2)

    # Each entry has two slots: for the block that may start at it, and for its area's fallback.
    fallback = field.keys[own.rivals].min(1)
    rival = race.block(fallback)
    slots = field.slots.at[rival].set(width + place)
    rival_slot = slots[rival]
    in_slot = jnp.append(start + place, jnp.where(rival_slot == width + place, rival, race.count))

    horizon = segment_max(race.time(fallback), own.row, rows, indices_are_sorted=True)
    first_gap, prior = _first_gaps(setting.alpha, own.size[own.first], horizon, offer)
    keys = race.key(first_gap[:, own.row] + offer.since, offer.block)
    joined = jnp.where(
        (keys < fallback) | (own.area == len(field.atoms)), offer.block - start, rival_slot
    )
    sums = jax.vmap(lambda slot: segment_sum(setting.guide[own.area], slot, 2 * width))(joined)
    sums = field.sums[in_slot] + (sums - sums[0])

    precision, shift = 1 + sums[..., 0], sums[..., 1]
    evidence = (shift**2 / precision - jnp.log(precision)) / 2
    evidence = segment_sum((evidence[:, :width] + evidence[:, width:]).T, own.row, rows).T
    choice = jnp.argmax(prior + evidence - jnp.log(-jnp.log(offer.noise[: TRIES + 1])), 0)

    def chosen(x: Any, row: Any) -> Any:
        return x[choice[row], jnp.arange(len(row))]

    new_sums = chosen(sums, row_of_slot)
    precision, shift = 1 + new_sums[:, 0], new_sums[:, 1]
    slot_atoms = shift / precision + scores[in_slot] * jax.lax.rsqrt(precision)
    slot = slots[field.blocks]
    slot = jnp.where(in_slot[slot] == field.blocks, slot, 2 * width)
    slot = slot.at[own.area].set(chosen(joined, own.row), mode="drop")
    owner = jnp.append(row_of_slot, rows - 1)[slot]
    atoms = jnp.where(slot < 2 * width, slot_atoms[slot], field.atoms)
    misfit = setting.misfit(atoms)
    gain = segment_sum(misfit - field.misfit, owner, rows)
    accept = (jnp.log(offer.noise[-1]) < gain) & (choice > 0) & (jnp.arange(rows) < rows - 1)

    choice, changed = jnp.where(accept, choice, 0), accept[owner]
    field = Field(
        keys=jax.lax.dynamic_update_slice(field.keys, chosen(keys, own.row), (start,)),
        sums=field.sums.at[in_slot].set(chosen(sums, row_of_slot)),
        slots=slots,
        blocks=jnp.where(changed, in_slot[slot], field.blocks),
        atoms=jnp.where(changed, atoms, field.atoms),
        misfit=jnp.where(changed, misfit, field.misfit),
    )
    return field, (choice, chosen(first_gap, jnp.arange(rows)))


def _first_gaps(alpha: Any, size: Any, horizon: Any, offer: Offer) -> tuple[Any, Any]:
    """Each candidate's first gap, and its log prior weight.

    A row whose first stick comes after its `horizon` takes no area, and most draws from the prior
    are such. So one candidate stands for all of those, and the others come early enough.
    """
    rate = size / (alpha + size)
    early, uniform = -jnp.expm1(-rate * horizon), offer.noise[TRIES + 1 : -1]
    late = jnp.arange(TRIES + 1)[:, None] == jnp.where(offer.first_gap > horizon, 0, 1)
    gaps = jnp.where(late, horizon, 0) - jnp.log1p(-uniform * jnp.where(late, 1, early)) / rate
    gaps = jnp.where(offer.keeps_time, offer.first_gap, gaps.at[0].set(offer.first_gap))
    weight = jnp.where(late, -rate * horizon, jnp.log(early / TRIES))
    return gaps, jnp.where(offer.keeps_time, 0, weight)
