"""Choose the sampler that suits the frame and the model, and set up its chains."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....inference.density import Coordinates, log_terms
from ....inference.errors import InputError
from ....inference.gibbs import Composition, Sweeper
from ....inference.kernels import STRETCH
from ....inference.plan import Plan
from ....inference.settings import Settings
from ....inference.target import Target
from ....inference.tracing import Snapshot
from ..frame import Frame
from ..maths import banded_solver
from ..preparation.background import smoothed
from . import starts
from .cosine_coordinates import Cosines
from .field_moves import Integrated, Operands, Plain, Whitened
from .quantities import Recorder, Wanted
from .recognition import Conditional, field_site, narrowed

SAMPLERS = ("auto", "collapsed", "gibbs", "nuts")
MOST_FOR_NUTS = 100_000  # pixels
_MOST_COLLAPSED = 200.0**4
_BETWEEN_RETURNS = 20_000_000  # pixels times sweeps, after which the host sees Ctrl-C again
_SMALL = 1000  # pixels
_SHORT_FROM = 250_000  # pixels, from which trajectories are kept short


class Request(NamedTuple):
    target: Target
    data: Frame
    settings: Settings
    recorder: Recorder
    wanted: Wanted


class Choice(NamedTuple):
    sampler: str
    chains: Sweeper
    plan: Plan
    notes: tuple[str, ...] = ()


def choose(request: Request, sampler: str) -> Choice:
    name = field_site(request.target)
    obstacle = "the model has no single SparseCAR site"
    if sampler != "nuts" and name:
        if choice := _with_conditional(request, name, sampler):
            return choice
        obstacle = "given the other sites, the field is not Gaussian with a weight for each pixel"
    if sampler not in ("auto", "nuts"):
        raise InputError(f"The {sampler} sampler cannot fit this model: {obstacle}. Use 'nuts'.")
    if (pixels := request.data.image.size) > MOST_FOR_NUTS:
        why = "" if sampler == "nuts" else f"The fast samplers do not apply: {obstacle}. "
        raise InputError(
            f"{why}NUTS on every pixel takes at most {MOST_FOR_NUTS:,} of them, and the image has "
            f"{pixels:,}. Crop or bin it."
        )
    expected = sampler == "nuts" or request.data.shrinkage == "soft-threshold"
    note = f"NUTS moves every pixel, which is slower, because {obstacle}."
    return _plain(request, name)._replace(notes=(note,) * (not expected))


def _hints(data: Frame) -> dict[str, Any]:
    scale = np.sqrt(np.mean(data.image[data.observed] ** 2))
    return {"noise": data.noise, "scale": scale, "dependence": 0.9, "cut": data.noise}


def _report(request: Request, trace: Any, point: Any, arguments: Any) -> Snapshot:
    def record(point: Any, inputs: Any) -> dict[str, Any]:
        return request.recorder(trace(point, inputs[0])[0], inputs[1])

    return Snapshot(record, point, (arguments, request.wanted))


def _composition(request: Request, *parts: Any, **more: Any) -> Composition:
    coordinates, identity, build, operands, moves = parts
    recorder, operands = request.recorder, jax.device_put(operands)
    stretch = int(np.clip(_BETWEEN_RETURNS // request.data.image.size, 5, STRETCH))
    return Composition(
        coordinates,
        identity,
        build,
        lambda *_: operands,
        moves,
        recorder.stored,
        recorder.summed,
        stretch=stretch,
        large=request.data.image.size > _SMALL,
        **more,
    )


def _with_conditional(request: Request, name: str, sampler: str) -> Choice | None:
    data, plan = request.data, Plan(start=_hints(request.data), keep=500)
    conditional = Conditional(Coordinates(request.target, plan, [name]), name)
    if not conditional.holds:
        return None
    graph, coordinates = conditional.graph, conditional.coordinates
    if sampler == "auto":
        sampler = "collapsed" if banded_solver.is_small(graph) else "gibbs"
    if sampler == "collapsed" and banded_solver.cost(graph) > _MOST_COLLAPSED:
        raise InputError("The image is too large for the collapsed sampler. Use 'gibbs'.")
    held = sampler == "gibbs"
    report = _report(request, conditional.trace, conditional.point, coordinates.arguments)
    bands = None if held else banded_solver.make_bands(graph)
    narrow = conditional.narrow and (narrowed(graph), conditional.narrow.operands)
    operands = Operands(conditional.terms.operands, report.operands, graph, bands, narrow)
    structure = jax.tree.structure(operands), conditional.narrow and conditional.narrow.identity
    identity = sampler, conditional.terms.identity, report.identity, conditional.steady, structure

    def build(operands: Operands) -> Any:
        return (Whitened if held else Integrated)(conditional, report, operands)

    guide = starts.guide(conditional, data.basis, held)
    plan = replace(plan, kernel="hmc", warmup=200 if guide else 500, max_tree_depth=6)
    if data.image.size >= _SHORT_FROM:
        plan = replace(plan, warmup=plan.warmup * 3 // 4, draws=500, growth=1.15, max_tree_depth=3)
    moves = ("field",) * held
    composition = _composition(request, coordinates, identity, build, operands, moves, guide=guide)
    chains = Sweeper(composition, plan, request.settings)
    return None if chains.probe() else Choice(sampler, chains, plan)


def _plain(request: Request, name: str | None) -> Choice:
    data, hints, anchors = request.data, _hints(request.data), {}
    if name:
        image = data.image if data.image.ndim == 1 else smoothed(data.image, data.observed, 1.0)
        hints[name] = image / hints["scale"]
        anchors[name] = Cosines(np.zeros(request.target.sites[name].shape), 0.0)
    spread = {site: 0.05 * np.abs(value) for site, value in hints.items() if site != name}
    plan = Plan(hints, spread, anchors, warmup=400, draws=500, keep=500, max_tree_depth=9)
    coordinates = Coordinates(request.target, plan)

    def log_density(position: Any, arguments: Any) -> Any:
        trace, volume = coordinates.trace(position, arguments)
        return volume + sum(jnp.sum(log_terms(x)) for x in trace.values() if x["type"] == "sample")

    density = Snapshot(log_density, coordinates.centre, coordinates.arguments)
    report = _report(request, coordinates.trace, coordinates.centre, coordinates.arguments)
    identity, operands = (
        (density.identity, report.identity),
        Operands(density.operands, report.operands),
    )

    def build(operands: Operands) -> Plain:
        return Plain(density, report, operands)

    chains = Sweeper(
        _composition(request, coordinates, identity, build, operands, ()), plan, request.settings
    )
    chains.probe()
    return Choice("nuts", chains, plan)
