"""Sample the region and the textures."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ....inference.chains import Record, check_resolution
from ....inference.convergence import Run
from ....inference.diagnostics import Diagnosis, diagnose
from ....inference.extending import sweep_until_converged
from ....inference.gibbs import Composition, Guide, Sweeper
from ....inference.plan import Plan
from ....inference.settings import Settings
from ....inference.target import Target
from ..frame import Frame
from .conjugate import make_sums
from .patch_moves import REGION, Operands, Patch
from .recognition import Reading
from .search import search

_PLAN = Plan(kernel="hmc", max_tree_depth=6, warmup=150, keep=2000)
_FURTHEST = 4.0  # robust standard deviations


def infer(target: Target, data: Frame, settings: Settings) -> tuple[Run, list[str]]:
    """The run, with the region among its sites, and notes on how it went."""
    reading = Reading(target, float(data.noise))
    coordinates, (image, regions, lattice) = reading.coordinates, reading.scene
    rest = (image - lattice.centre)[lattice.modelled]
    check_resolution(np.sum((rest / data.noise) ** 2, keepdims=True), settings)
    if not reading.normal:  # the sums then only guide, and outliers must not lead them astray
        reach = _FURTHEST * max(np.quantile(np.abs(rest), 0.68), data.noise)
        image = np.clip(image, lattice.centre - reach, lattice.centre + reach).astype(image.dtype)
    sums = make_sums(image, lattice, np.asarray(data.noise, settings.dtype), reading.white)
    sums, regions = jax.device_put((sums, regions))
    snapshots = reading.terms.operands, reading.report.operands
    scene = reading.scene._replace(regions=regions)
    cells, peaks = search(sums, regions)
    operands = jax.device_put(Operands(*snapshots, scene, sums, cells, peaks))

    carried = np.isin(np.arange(coordinates.centre.size), [x for x, _ in reading.carried])
    spread = np.diag(np.where(carried, 1, 0.3))
    identity = reading.terms.identity, reading.report.identity, tuple(reading.carried)
    composition = Composition(
        coordinates,
        ("texture", *identity, jax.tree.structure(operands)),
        partial(Patch, reading),
        lambda *_: operands,
        (REGION,),
        (*target.names("latent", "deterministic"), REGION),
        guide=Guide(np.where(carried, 0, coordinates.centre), lambda _: spread),
    )
    chains = Sweeper(composition, _PLAN, settings)
    chains.probe()  # the region's move is a Metropolis step by design, so only its check matters
    run = sweep_until_converged(chains, _PLAN, settings, partial(_judge, target.names("latent")))
    note = "The innovations are not plain normal ones, so every pixel is evaluated in every step."
    return run, [note] * (not reading.normal)


def _judge(latent: Any, sites: Record, final: bool) -> Diagnosis:
    """The edges are whole numbers and often tied, which ranks cannot judge without a jitter."""
    edges = sites[REGION] + np.random.default_rng(0).uniform(-0.5, 0.5, sites[REGION].shape)
    return diagnose(sites | {REGION: edges}, latent, np.zeros(0, bool), _PLAN.judged)
