"""Fit by any of the three methods with the table in place of the filter."""

from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from ....inference.convergence import Run, converge
from ....inference.plan import Plan
from ....inference.quadrature import Grid, integrate
from ....inference.settings import Settings
from ....inference.target import Target
from .reml import best_fit, single_draw
from .table import EDGES, Table, Tabulator, rough_prior, roughness_at

_FINE = np.linspace(EDGES[0], EDGES[-1], 20 * len(EDGES))
_MOST_TABLES = 8
_MOST_LOST = 0.02


def hints(table: Table, plan: Plan) -> Plan:
    stiffness, share = _rough_posterior(table)
    best = stiffness[share.argmax()]
    start = {"roughness": roughness_at(best), "noise": table.profile(best)[1]}
    width = np.clip(np.sqrt(share @ (stiffness - best) ** 2) / 4, 0.02, 1.0)
    relative = {"roughness": width, "noise": 1 / np.sqrt(2 * table.contrasts)}
    spread = {name: start[name] * relative[name] for name in start}
    return replace(plan, start={**plan.start, **start}, spread={**plan.spread, **spread})


def run_on_table(
    method: str, target: Target, site: str, tabulator: Tabulator, plan: Plan, settings: Settings
) -> tuple[Run, Grid]:
    """If the posterior reaches the table's rough part, that is made exact, and it runs again."""
    if method == "reml":
        run = best_fit(target, site, tabulator)
        return run, _evenly(run)
    if not target.names("latent") and target.names("deterministic"):  # all is fixed by numbers
        run = single_draw(target, site, tabulator.table, {})
        tabulator.refine(run.watched[site]["stiffness"].ravel())
        return run, _evenly(run)
    missed: list[np.ndarray] = []

    def fault(watched: dict[str, dict[str, np.ndarray]]) -> str | None:
        missed[:] = [tabulator.rough(watched[site]["stiffness"])]
        return "the posterior keeps leaving the table's exact part" if len(missed[0]) else None

    tables = 0
    while True:
        own = replace(hints(tabulator.table, plan), stand_ins={site: tabulator.table}, fault=fault)
        if method == "quadrature":
            run, grid = integrate(target, own, settings)
        else:
            run = converge(target, own, settings)
            grid = _evenly(run)
        if not run.diagnosis.fault or (tables := tables + 1) == _MOST_TABLES:
            break
        tabulator.refine([*(missed[0] - 1), *missed[0], *(missed[0] + 1)])
    if method == "nuts" and run.diagnosis.converged:
        run = _check_modes(run, target, site, tabulator.table, own, settings)
    return run, grid


def _evenly(run: Run) -> Grid:
    watched = {site: {n: x.ravel() for n, x in own.items()} for site, own in run.watched.items()}
    count = next(iter(run.sites.values())).shape[:2]
    return Grid(np.full(np.prod(count), 1 / np.prod(count)), watched)


def _rough_posterior(table: Table) -> tuple[np.ndarray, np.ndarray]:
    height, noise = table.profile(_FINE)
    height = height + rough_prior(_FINE) + np.log(noise)
    share = np.exp(height - height.max())
    return _FINE, share / share.sum()


def _check_modes(
    run: Run, target: Target, site: str, table: Table, plan: Plan, settings: Settings
) -> Run:
    """Chains that all start in one mode agree with each other, whatever lies beyond a valley."""
    latent = target.names("latent")
    if (
        len(latent) > 2
        or table.lengths is not None
        or any(target.sites[name].shape for name in latent)
    ):
        return run
    height = np.pad(table.profile(_FINE)[0], 1, constant_values=-np.inf)
    if len(find_peaks(height, height=height.max() - 50, prominence=2.0)[0]) < 2:
        return run
    grid, drawn = integrate(target, plan, settings)[1], run.watched[site]["stiffness"]
    stiffness = grid.watched[site]["stiffness"]
    lost = grid.share[(stiffness < drawn.min() - 0.5) | (stiffness > drawn.max() + 0.5)].sum()
    if lost < _MOST_LOST:
        return run
    missed = (
        f"Not converged: the posterior of the smoothness has several modes, and the chains missed "
        f"{lost:.0%} of it. Use method='quadrature', which weighs them all."
    )
    return replace(run, diagnosis=replace(run.diagnosis, objection=missed))
