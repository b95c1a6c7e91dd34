"""The single best smoothness and noise: the paper's equation 8, or REML for free ends."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from ....inference.errors import InputError
from ....inference.results import Diagnosis, Run
from ....inference.tracing import BoundModel, over_draws, pick
from ..marginal import gaussian_total
from .table import EDGES, Table, Tabulator, roughness_at

_FINE = np.linspace(EDGES[0], EDGES[-1], 8 * (len(EDGES) - 1) + 1)
_FLAT = 1e-7  # nats; a likelihood that rises by less has reached its limit


def best_fit(target: BoundModel, site: str, tabulator: Tabulator) -> Run:
    """A run of one draw. A site that is fixed by a number stays so."""
    latent = target.names("latent")
    if not set(latent) <= {"roughness", "noise"}:
        raise InputError("method='reml' estimates 'roughness', 'noise' or both, and nothing else.")
    noise = float(target.fixed["noise"]) if "noise" in target.fixed else None
    if "roughness" in target.fixed:
        stiffness = -np.log(64 * float(target.fixed["roughness"]) ** 4)
        tabulator.refine([stiffness])
    else:
        stiffness = _search(tabulator, noise)
    noise = noise or float(tabulator.table.profile(stiffness)[1])
    best = {"roughness": roughness_at(stiffness), "noise": noise}
    run = single_draw(target, site, tabulator.table, {name: best[name] for name in latent})
    watched = run.watched[site]
    if abs(watched["stiffness"] - stiffness) > 1e-9 or abs(watched["noise"] / noise - 1) > 1e-9:
        raise InputError(
            "method='reml' cannot honour this model's way from roughness and noise to the curve. "
            "Use 'nuts' or 'quadrature'."
        )
    return run


def single_draw(target: BoundModel, site: str, table: Table, values: dict[str, float]) -> Run:
    points = {name: np.full((1, 1), x) for name, x in values.items()}
    sites, watched = over_draws(_report, points, target, site, table)
    diagnosis = Diagnosis(True, np.nan, np.nan, site, 0, 1)
    return Run(sites, {}, {site: watched}, diagnosis, {"kernel": None, "chains": 1, "draws": 1})


def _report(target: BoundModel, site: str, table: Table, values: Any) -> Any:
    trace = target.trace(values)
    return pick(trace, target.names("latent", "deterministic")), table.watch(trace[site]["fn"])


def _search(tabulator: Tabulator, noise: float | None) -> float:
    """The likelihood can have several maxima, so all of the table is scanned first."""
    while True:
        table = tabulator.table
        height = _height(table, _FINE, noise)
        near = np.flatnonzero(height > height.max() - _FLAT)
        # On the plateau where the curve interpolates, its start will do.
        index = near[-1] if near[0] == 0 else int(height.argmax())
        around = _FINE[np.clip([index - 1, index + 1], 0, len(_FINE) - 1)]
        if not len(tabulator.rough(around)):
            break
        tabulator.refine(around)

    def slope(stiffness: float) -> float:
        of_det, of_misfit = table.slopes(stiffness)
        factor = table.contrasts if noise is None else table.terms(stiffness)[1] / noise**2
        return of_det + factor * of_misfit

    if slope(around[0]) < 0 < slope(around[1]):
        return brentq(slope, around[0], around[1], xtol=1e-12, full_output=True)[0]
    return float(_FINE[index])


def _height(table: Table, stiffness: np.ndarray, noise: float | None) -> np.ndarray:
    if noise is None:
        return table.profile(stiffness)[0]
    return np.asarray(gaussian_total(*table.terms(stiffness), noise, table.contrasts))
