"""Choose a sampler for the given model, and put its parts together."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ....inference.chains import check_resolution
from ....inference.compiling import executable
from ....inference.density import Coordinates
from ....inference.errors import InputError
from ....inference.gibbs import Composition, Sweeper
from ....inference.plan import Plan
from ....inference.settings import Settings
from ....inference.target import Target
from ...graphs import adjacency
from ..areas import Areas
from ..maths.colours import lay_out
from . import truncated, untruncated
from .atoms import guide
from .focus import LEAST_AREAS, Lens
from .recognition import Roles
from .starts import regress
from .view import Traced

SAMPLERS = ("auto", "truncated", "untruncated")
# Beyond this many areas, or this strength of data, single labels move too slowly.
LARGE, _STRONG = 250, 3.0


class Choice(NamedTuple):
    """`stored` names the sites that the draws keep."""

    chains: Sweeper
    sampler: str
    roles: Roles
    stored: tuple[str, ...]
    lens: Lens | None
    notes: tuple[str, ...] = ()


class Request(NamedTuple):
    target: Target
    data: Areas
    plan: Plan
    settings: Settings
    edited: bool


def choose(request: Request, roles: Roles, sampler: str) -> Choice:
    """A block that fails its probe goes to NUTS. A discrete site without a block is refused."""
    notes, graph = [], request.data.graph
    needed = graph.areas > LARGE or regress(request.data).strength > _STRONG
    suits = needed or not request.edited  # an edit gets the corrected moves where they are enough
    if sampler == "untruncated" or (sampler == "auto" and suits):
        obstacle = roles.obstacle or ("it needs float64" * (request.settings.dtype != "float64"))
        if not obstacle:
            gaussian = request.data.family == "gaussian" and not request.edited
            for exact in [True] * gaussian + [False]:
                choice = _choice(request, roles, "untruncated", exact)
                if not choice.chains.probe():
                    return choice
            obstacle = "an area's likelihood depends on more than its own atom"
        if sampler == "untruncated":
            raise InputError(
                f"sampler='untruncated' cannot honour this fit: {obstacle}. Use 'truncated'."
            )
        notes += [f"The faster untruncated sampler was not used, because {obstacle}."] * needed

    counts = request.data.y * (request.data.family != "gaussian")
    # A count's log density is a small difference of terms this large, each of which is rounded.
    check_resolution(np.atleast_1d(np.linalg.norm(counts * np.log(counts + 2))), request.settings)
    choice = _choice(request, roles, "truncated")
    failed = choice.chains.probe()
    if failed and not {roles.labels, roles.knots} & set(failed):
        choice = _choice(request, roles.plain(), "truncated")
        failed = choice.chains.probe()
    if failed:
        raise InputError(
            f"No sampler for the discrete site '{failed[0]}': its move needs each area's "
            "likelihood to depend on its own atom alone, and nothing else to depend on it. This "
            "model couples them, as effects that sum to zero do."
        )
    if not choice.roles.sticks:
        moved = "sticks" if choice.roles.plain_atoms else "sticks and atoms"
        notes.append(f"The {moved} have no exact draws in this model, so any sampled go to NUTS.")
    return choice._replace(notes=tuple(notes))


def _choice(request: Request, roles: Roles, sampler: str, exact: bool = False) -> Choice:
    target, data, plan = request.target, request.data, request.plan
    coordinates = Coordinates(target, plan, roles.held)
    traced = Traced(coordinates, roles, data.graph)
    stored = tuple(n for n in target.names("latent", "deterministic") if n not in roles.spare)
    layout, lens, module = None, None, truncated
    if sampler == "untruncated":
        near, members = (
            adjacency(data.origin.edges, data.graph.areas, loops=True),
            data.graph.members,
        )
        layout, module = lay_out(members, near), untruncated
        lens = Lens(layout, members, near) if data.graph.areas >= LEAST_AREAS else None

    def build(operands: Any) -> Any:
        own, found, course = operands
        if course:
            return untruncated.Untruncated(traced.bind(own), found, course, exact)
        return truncated.Truncated(traced.bind(own), found)

    def expand(position: Any, own: Any) -> Any:
        return guide(traced.bind(own), position)

    def operands(position: np.ndarray, early: bool) -> Any:
        inputs, found = (position, traced.operands), None
        if roles.plain_atoms:
            found = executable((traced.identity, "guide"), expand, *inputs)(*inputs)
        course = layout and untruncated.Course(layout, lens and lens.focus, np.bool_(early))
        return traced.operands, found, jax.device_put(course)

    identity = traced.identity, sampler, exact, lens is None
    composition = Composition(
        coordinates,
        identity,
        build,
        operands,
        module.move_names(roles),
        stored,
        large=request.data.graph.areas > LARGE,
    )
    chains = Sweeper(composition, replace(plan, max_tree_depth=8), request.settings)
    return Choice(chains, sampler, roles, stored, lens)
