"""Choose a sampler for the given model, and put its parts together."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....inference.arrays import Record
from ....inference.errors import InputError
from ....inference.kernels import Sweep
from ....inference.problems import Plan, Problem, Start, Steps, Unsuited
from ....inference.results import Run
from ....inference.settings import Settings
from ....inference.tracing import BoundModel, Coordinates, Program, bound, executable
from ...graphs import adjacency
from ..areas import Areas
from ..maths.colours import lay_out
from .atoms import Guide, guide
from .focus import LEAST_AREAS, Lens
from .quantities import quantities, slowness
from .recognition import Roles
from .starts import default_jump, hints, regress
from .truncated import Truncated
from .untruncated import Course, Untruncated
from .view import trace_terms, view_of

SAMPLERS = ("auto", "truncated", "untruncated")
STORED = 8_000_000  # entries that the draws should keep to; they may reach twice that
# Beyond this many areas, or this strength of data, single labels move too slowly.
_LARGE, _STRONG = 250, 3.0
_FEWEST_KEPT, _MOST_KEPT = 500, 2500
_VAST, _KEPT_IF_VAST = 25_000, 150  # areas, beyond which fewer draws are kept, down to so many


class Sampled(NamedTuple):
    run: Run
    sampler: str
    notes: tuple[str, ...]


class Request(NamedTuple):
    target: BoundModel
    data: Areas
    settings: Settings
    edited: bool


def sample_clusters(request: Request, roles: Roles, sampler: str) -> Steps[Sampled]:
    """A block that fails its probe goes to NUTS. A discrete site without a block is refused."""
    notes, graph = [], request.data.graph
    needed = graph.areas > _LARGE or regress(request.data).strength > _STRONG
    suits = needed or not request.edited  # an edit gets the corrected moves where they are enough
    if sampler == "untruncated" or (sampler == "auto" and suits):
        obstacle = roles.obstacle or ("it needs float64" * (request.settings.dtype != "float64"))
        if not obstacle:
            gaussian = request.data.family == "gaussian" and not request.edited
            for exact in [True] * gaussian + [False]:
                with suppress(Unsuited):
                    run = yield _problem(request, roles, "untruncated", exact)
                    return Sampled(run, "untruncated", ())
            obstacle = "an area's likelihood depends on more than its own atom"
        if sampler == "untruncated":
            raise InputError(
                f"sampler='untruncated' cannot honour this fit: {obstacle}. Use 'truncated'."
            )
        notes += [f"The faster untruncated sampler was not used, because {obstacle}."] * needed

    counts = request.data.y * (request.data.family != "gaussian")
    # A count's log density is a small difference of terms this large, each of which is rounded.
    request.settings.check_resolution(np.linalg.norm(counts * np.log(counts + 2)))
    while True:
        try:
            run = yield _problem(request, roles, "truncated")
            break
        except Unsuited as failed:
            if {roles.labels, roles.knots} & set(failed.moves) or roles == roles.plain():
                raise InputError(
                    f"No sampler for the discrete site '{failed.moves[0]}': its move needs each "
                    "area's likelihood to depend on its own atom alone, and nothing else to depend "
                    "on it. This model couples them, as effects that sum to zero do."
                ) from None
            roles = roles.plain()
    if not roles.sticks:
        moved = "sticks" if roles.plain_atoms else "sticks and atoms"
        notes.append(f"The {moved} have no exact draws in this model, so any sampled go to NUTS.")
    return Sampled(run, "truncated", tuple(notes))


def _problem(request: Request, roles: Roles, sampler: str, exact: bool = False) -> Problem:
    (target, data, settings, _), graph, edges = (
        request,
        request.data.graph,
        request.data.origin.edges,
    )
    coordinates = Coordinates.of(target, hints(data), roles.held)
    view = bound(view_of, roles, graph, trace_terms(coordinates, roles, graph))
    stored = tuple(n for n in target.names("latent", "deterministic") if n not in roles.spare)
    layout = lens = None
    if sampler == "untruncated":
        near = adjacency(edges, graph.areas, loops=True)
        layout = lay_out(graph.members, near)
        lens = Lens(layout, graph.members, near) if graph.areas >= LEAST_AREAS else None

    def blocks(position: np.ndarray, early: bool) -> Program:
        found = executable(bound(_guide, view), position)(position) if roles.plain_atoms else None
        course = layout and Course(layout, lens and lens.focus, np.bool_(early))
        return bound(_blocks, view, found, course, exact)

    def adapt(sites: Record, stride: int) -> bool:
        areas, overall = slowness(edges, sites[roles.labels], sites)
        return bool(lens and lens.update(stride * areas, stride * overall))

    room, large = STORED // (settings.chains * target.entries(stored)), graph.areas > _LARGE
    fewest = np.clip(_FEWEST_KEPT * _VAST // graph.areas, _KEPT_IF_VAST, _FEWEST_KEPT)
    keep = int(np.clip(room, fewest, _MOST_KEPT))
    return Problem(
        Sweep(blocks(coordinates.centre, False), settings.kernel or "nuts", 8, stored),
        Start.of(coordinates, unknown=0.2),
        None,
        Plan(300, 1000 if large else _MOST_KEPT, keep=keep, conditional=True, large=large),
        coordinates,
        settings,
        judged=partial(quantities, edges, roles, default_jump(data)),
        refresh=blocks,
        adapt=lens and adapt,
    )


def _guide(view: Program, position: Any) -> Guide:
    return guide(view(), position)


def _blocks(view: Program, found: Any, course: Course | None, exact: bool) -> Any:
    return Untruncated(view(), found, course, exact) if course else Truncated(view(), found)
