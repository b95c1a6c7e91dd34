"""Choose a sampler for the given model, and put its parts together."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....inference.arrays import Record
from ....inference.errors import InputError
from ....inference.kernels import Sweep
from ....inference.problems import Plan, Problem, Start, Steps, Unsuited
from ....inference.results import Run
from ....inference.settings import Settings
from ....inference.tracing import BoundModel, Coordinates, Program, bound, executable, samplers
from ...graphs import adjacency
from .. import program
from ..areas import Areas
from ..maths.colours import lay_out
from .atoms import Guide, guide, with_tails
from .district_moves import HELD
from .district_problems import STORED, ties_of
from .focus import LEAST_AREAS, Lens
from .left_out import RIVALS
from .quantities import quantities, slowness
from .recognition import COUPLED, Roles, read
from .starts import default_jump, hints, regress
from .truncated import Truncated
from .untruncated import Course, Untruncated
from .view import trace_terms, view_of

SAMPLERS = ("auto", "truncated", "untruncated")
# Beyond this many areas, or this strength of data, single labels move too slowly.
_LARGE, _STRONG = 250, 3.0
_FEWEST_KEPT, _MOST_KEPT = 500, 2500
_VAST, _KEPT_IF_VAST = 25_000, 150  # areas, beyond which fewer draws are kept, down to so many
_NEEDS = "It takes any response for each area, with the shipped sticks, knots and atoms."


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
    notes, needed = [], _is_hard(request.data)
    suits = needed or not request.edited  # an edit gets the corrected moves where they are enough
    if sampler == "untruncated" or (sampler == "auto" and suits):
        obstacle = roles.obstacle or ("it needs float64" * (request.settings.dtype != "float64"))
        if not obstacle:
            gaussian = request.data.family == "gaussian" and not request.edited
            for exact in [True] * gaussian + [False]:
                with suppress(Unsuited):
                    run = yield _problem(request, roles, "untruncated", exact)
                    return Sampled(run, "untruncated", ())
            obstacle = COUPLED
        if sampler == "untruncated":
            raise InputError(
                f"sampler='untruncated' cannot honour this fit: {obstacle}. Use 'truncated'."
            )
        note = f"The faster untruncated sampler was not used, because {obstacle}. {_NEEDS}"
        notes += [note] * needed

    counts = request.data.y * (request.data.family != "gaussian")
    # A count's log density is a small difference of terms this large, each of which is rounded.
    request.settings.check_resolution(np.linalg.norm(counts * np.log(counts + 2)))
    while True:
        try:
            run = yield replace(_problem(request, roles, "truncated"), slow=" ".join(notes))
            break
        except Unsuited as failed:
            if roles.labels in failed.moves and not roles.coupled:
                roles = roles._replace(coupled=True)
            elif roles.knots in failed.moves or roles == roles.plain():
                raise InputError(
                    f"No sampler for the discrete site '{failed.moves[0]}': its move needs the "
                    "knots to be independent, and to reach the data only through the labels."
                ) from None
            else:
                roles = roles.plain()
    notes += ["The model couples the areas, so only a few of them move at a time."] * (
        roles.coupled and not roles.shifted
    )
    if not roles.sticks:
        moved = "sticks" if roles.plain_atoms else "sticks and atoms"
        notes.append(f"The {moved} have no exact draws in this model, so any sampled go to NUTS.")
    return Sampled(run, "truncated", tuple(notes))


def _is_hard(data: Areas) -> bool:
    return bool(data.graph.areas > _LARGE or regress(data).strength > _STRONG)


@samplers.register
def _samplers(data: Areas, target: BoundModel) -> dict[str, str]:
    if ties_of(target):
        return dict.fromkeys(HELD, "districts")
    if not (roles := read(target, data.graph)):
        return {}
    stands_in = not roles.obstacle and (_is_hard(data) or target.model is program.model)
    return dict.fromkeys(roles.held, "untruncated" if stands_in else "truncated")


def _problem(request: Request, roles: Roles, sampler: str, exact: bool = False) -> Problem:
    (target, data, settings, _), graph, edges = (
        request,
        request.data.graph,
        request.data.origin.edges,
    )
    compared = settings.log_likelihood and roles.plain_atoms and not roles.coupled
    roles = roles._replace(compared=compared)
    coordinates = Coordinates.of(target, hints(data), roles.held)
    view = bound(view_of, roles, graph, trace_terms(coordinates, roles, graph))
    stored = tuple(n for n in target.names("latent", "deterministic") if n not in roles.spare)
    layout = lens = None
    if sampler == "untruncated":
        near = adjacency(edges, graph.areas, loops=True)
        layout = lay_out(graph.members, near)
        lens = Lens(layout, graph.members, near) if graph.areas >= LEAST_AREAS else None

    guiding = bound(_guide, view, request.edited and sampler == "untruncated")

    def blocks(position: np.ndarray, early: bool) -> Program:
        found = executable(guiding, position)(position) if roles.plain_atoms else None
        course = layout and Course(layout, lens and lens.focus, np.bool_(early))
        return bound(_blocks, view, found, course, exact, _is_hard(data))

    def adapt(sites: Record, stride: int) -> bool:
        areas, overall = slowness(edges, sites[roles.labels], sites)
        return bool(lens and lens.update(stride * areas, stride * overall))

    room, large = STORED // (settings.chains * target.entries(stored)), graph.areas > _LARGE
    fewest = np.clip(_FEWEST_KEPT * _VAST // graph.areas, _KEPT_IF_VAST, _FEWEST_KEPT)
    most = _FEWEST_KEPT if compared else _MOST_KEPT  # each draw's integrals cost many sweeps
    keep = int(np.clip(room, fewest, most))
    by_index = roles.labels, roles.sticks, roles.knots, roles.atoms
    return Problem(
        Sweep(
            blocks(coordinates.centre, False),
            settings.kernel or "nuts",
            8,
            stored + (RIVALS,) * compared,
        ),
        Start.of(coordinates, unknown=0.2),
        None,
        Plan(300, 1000 if large else _MOST_KEPT, keep=keep, conditional=True, large=large),
        coordinates,
        settings,
        judged=partial(quantities, edges, by_index, default_jump(data)),
        refresh=blocks,
        adapt=lens and adapt,
    )


def _guide(view: Program, tailed: bool, position: Any) -> Guide:
    found = guide(view(), position)
    return with_tails(view(), found) if tailed else found


def _blocks(view: Program, found: Any, course: Course | None, exact: bool, hard: bool) -> Any:
    return Untruncated(view(), found, course, exact) if course else Truncated(view(), found, hard)
