"""Redraw every knot's row, colour by colour, with the atoms integrated out.

A row chooses between itself and a few candidates, by the guide's evidence. Atoms follow
their clusters through standard scores. The model's own likelihood then accepts or refuses each row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ops import segment_max, segment_sum

from ..maths.colours import Layout
from ..maths.race import Race, Rows
from .candidates import Offers, make_offers
from .cuts import Cuts
from .focus import Focus


class Setting(NamedTuple):
    """What stays fixed. Atoms are in prior standard deviations from the prior's mean.

    guide: (area + 1, 2), the guide's precision and precision times place; zeros for fillers.
    misfit: from atoms to each area's log likelihood less the guide's; None if that is constant.
    lenient: whether to accept every choice.
    """

    layout: Layout
    focus: Focus | None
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


def reshuffle(key: Any, setting: Setting, rows: Rows, atoms: Any) -> tuple[Rows, Field]:
    layout, race, keys = setting.layout, Race.of(setting.layout), jax.random.split(key, 3)
    candidates, offers = make_offers(keys[0], layout, _cuts(setting, layout), rows)
    block = offers.block[0] + layout.index[:, :1]
    entry_keys = race.keys(rows, offers.since[0].ravel(), block.ravel())
    blocks = race.block(entry_keys[layout.entries].min(1))
    sums = segment_sum(setting.guide[:-1], blocks, race.length + 1)
    precision, shift = sums[blocks].T
    scores = jax.random.normal(keys[1], (race.length + 1,), jnp.float32).astype(atoms.dtype)
    scores = scores.at[blocks].set((atoms - shift / (1 + precision)) * jnp.sqrt(1 + precision))
    misfit = setting.misfit(atoms) if setting.misfit else None
    field = Field(entry_keys, sums, jnp.zeros(race.length + 1, jnp.int32), blocks, atoms, misfit)

    order = jnp.arange(len(layout.area))
    rows, field = _visit(setting, layout, order, scores, field, candidates, offers)
    if setting.focus:
        rows, field = _revisit(keys[2], setting, setting.focus, scores, rows, field)
    return rows, field if setting.misfit else _settled(layout, scores, field)


def _revisit(
    key: Any, setting: Setting, focus: Focus, scores: Any, rows: Rows, field: Field
) -> tuple[Rows, Field]:
    """The likelihood costs as much for a few rows as for all, so it judges each pass as a whole.

    That needs a reversible pass, which a random order of the colours makes it.
    """
    part, unchecked = focus.layout, setting._replace(misfit=None)
    index, cuts = part.index.ravel(), _cuts(setting, part)

    def again(number: Any, old: tuple[Rows, Field]) -> tuple[Rows, Field]:
        keys = jax.random.split(jax.random.fold_in(key, number), 3)
        order = jnp.argsort(jax.random.bits(keys[0], (len(part.area),), jnp.uint32))
        offered = make_offers(keys[1], part, cuts, old[0])
        rows, field = _visit(unchecked, part, order, scores, old[1], *offered)
        if setting.misfit is None:
            return rows, field
        field = _settled(setting.layout, scores, field)
        field = field._replace(misfit=setting.misfit(field.atoms))
        accept = jnp.log(jax.random.uniform(keys[2])) < (field.misfit - old[1].misfit).sum()
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), (rows, field), old)

    own = Rows._make(x[index] for x in rows)
    own, field = jax.lax.fori_loop(0, focus.passes, again, (own, field))
    return Rows._make(x.at[index].set(new) for x, new in zip(rows, own, strict=True)), field


def _cuts(setting: Setting, layout: Layout) -> Cuts:
    return Cuts(layout, setting.guide[:, 1] / (1 + setting.guide[:, 0]), setting.alpha)


def _settled(layout: Layout, scores: Any, field: Field) -> Field:
    """Without a misfit, a visit keeps only the keys and the sums up to date."""
    blocks = Race.of(layout).block(_at(field.keys, layout.entries).min(1))
    return field._replace(blocks=blocks, atoms=_atoms(field.sums[blocks], scores[blocks]))


def _visit(
    setting: Setting,
    layout: Layout,
    order: Any,
    scores: Any,
    field: Field,
    candidates: Rows,
    offers: Offers,
) -> tuple[Rows, Field]:
    """Each colour of `layout`, which is the whole or a part, once in that order."""

    def step(field: Field, colour: Any) -> Any:
        own = jax.tree.map(lambda x: x[colour], layout._replace(entries=None))
        return _colour(setting, scores, field, own, offers.of_colour(colour))

    field, by_row = jax.lax.scan(step, field, order)
    choice, first_gap = (
        jnp.take_along_axis(x.at[order].set(x), layout.row, 1).ravel() for x in by_row
    )
    rows = Rows._make(_at(x, choice, jnp.arange(len(choice))) for x in candidates)
    return rows._replace(gap=jnp.where(layout.rank.ravel() == 0, first_gap, rows.gap)), field


def _colour(
    setting: Setting, scores: Any, field: Field, own: Layout, offer: Offers
) -> tuple[Field, tuple[Any, Any]]:
    race = Race.of(setting.layout)
    width, rows = len(own.area), len(own.first)
    place, row_of_slot = jnp.arange(width, dtype=jnp.int32), jnp.tile(own.row, 2)

    # Each entry has two slots: for the block that may start at it, and for its area's fallback.
    fallback = _at(field.keys, own.rivals).min(1)
    rival = race.block(fallback)
    slots = field.slots.at[rival].set(width + place)
    rival_slot = _at(slots, rival)
    in_slot = jnp.append(own.index, jnp.where(rival_slot == width + place, rival, race.length))

    horizon = segment_max(race.time(fallback), own.row, rows, indices_are_sorted=True)
    first_gap, prior = offer.first_gaps(setting.alpha, _at(own.size, own.first), horizon)
    keys = race.key(_at(first_gap.T, own.row).T + offer.since, offer.block + own.index - place)
    takes = (keys < fallback) | (own.area == len(field.atoms))
    joined, guide = jnp.where(takes, offer.block, rival_slot), _at(setting.guide, own.area)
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
        gain = segment_sum(misfit - field.misfit, owner, rows)
        accept = (offer.luck[-1] < gain) | setting.lenient
        choice = jnp.where(accept & (jnp.arange(rows) < rows - 1), choice, 0)
        changed = _at(choice, owner) > 0
        field = field._replace(
            blocks=jnp.where(changed, _at(in_slot, slot), field.blocks),
            atoms=jnp.where(changed, atoms, field.atoms),
            misfit=jnp.where(changed, misfit, field.misfit),
        )
    field = field._replace(
        keys=field.keys.at[own.index].set(chosen(keys, own.row)),
        sums=field.sums.at[in_slot].set(chosen(sums, row_of_slot)),
        slots=slots,
    )
    return field, (choice, chosen(first_gap, jnp.arange(rows)))


def _atoms(sums: Any, scores: Any) -> Any:
    return sums[:, 1] / (1 + sums[:, 0]) + scores * jax.lax.rsqrt(1 + sums[:, 0])


def _at(array: Any, *indices: Any) -> Any:
    """`array[indices]`, without the cost of allowing for negative ones."""
    return array[tuple(index.astype(jnp.uint32) for index in indices)]
