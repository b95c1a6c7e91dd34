"""Fit the spline model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from ...inference.arrays import Record
from ...inference.errors import InputError
from ...inference.fitting import Binding, check_data, fitting, whole_problem
from ...inference.priors import Priors
from ...inference.problems import Problem, Steps
from ...inference.results import Run, as_tree, attributes, groups_of
from ...inference.settings import Options, Settings, one_of
from ...inference.tracing import BoundModel, Hints, Model, by_paper, samplers, within_memory
from . import program
from .additive.predictors import quoted, term_name
from .additive.smoothing import MOST
from .layout import curve_group, sampled_group, scene_group
from .maths.mixture import Mixture, Picks
from .memory import Memory
from .paper import paper_priors, paper_warnings
from .points import Points
from .preparation.choices import as_gaussian
from .sampler.checks import doubts, latent_terms, terms_of
from .sampler.latent import Site, curve_site, freedoms, pilot
from .sampler.problems import PLAN, hints, run_on_table
from .sampler.recognition import COLUMNS, Reading, parameters, prior_scales, read
from .sampler.screening import latent_problem
from .sampler.table import Table, Tabulator

METHODS = ("nuts", "quadrature", "reml")
_MOST_VARYING, _MOST_STORED = 400, 10_000_000  # draws with columns of their own; their entries
_TOO_FEW = (
    f"A smooth bends about as often as its {MOST} splines allow, so finer detail is missing from "
    "it and from its bands. Fit a part of x, or one curve with family='gaussian'."
)
_VARIES = "The smoothness varies along {}. smoothness='constant' gives one for all of it."


class Outcome(NamedTuple):
    run: Run | None
    groups: dict[str, xr.Dataset]
    stand_in: str = "none"
    notes: tuple[str, ...] = ()
    curve: tuple[Mixture, np.ndarray] | None = None  # with each component's degrees of freedom


@fitting
def fit(
    data: Points,
    *,
    method: str = "nuts",
    priors: Priors | str | None = None,
    model: Model | None = None,
    **options: Unpack[Options],
) -> Steps[xr.DataTree]:
    """Find the posterior of the curve's smoothness and the noise, and so of the curve.

    Args:
        data: from `prepare` or `simulate`.
        method: "nuts"; "quadrature", which integrates over both on a grid; or "reml", which
            takes their single best values, and uses no priors and the paper's noise.
        priors: distributions or numbers by site name, or "paper". `describe` lists the sites.
        model: an edited copy of `model`, to fit instead.
        **options: `seed`, `chains`, `draws` and the others of `hedgerow.inference.sample`.

    Returns:
        A DataTree for ArviZ, `summarize`, `predict`, `plot` and `save`. With
        `log_likelihood=True`, that group holds each point's density given all the others.

    Example:
        >>> result = fit(prepare(x, y), priors={"noise": dist.HalfNormal(2.0)}, seed=0)
    """
    bind = Binding("spline", program, model, priors, paper_priors)
    return bind.fit(partial(steps, method=one_of("method", method, METHODS)), data, options)


def problem(
    data: Points,
    *,
    priors: Priors | str | None = None,
    model: Model | None = None,
    kernel: str | None = None,
) -> Problem:
    """What `fit` would sample by NUTS, for `stack` and `draw` of `hedgerow.inference`.

    Example: `stack([problem(data) for data in datasets])`
    """
    bind = Binding("spline", program, model, priors, paper_priors)
    return bind.problem(partial(steps, method="nuts"), data, "float64", kernel)


def steps(data: Points, bind: Binding, settings: Settings, method: str) -> Steps[xr.DataTree]:
    _check_request(data, method, bind, settings)
    target = bind(data := _narrowed(data, method, bind))
    if site := curve_site(target):
        return (
            yield from _sampled(
                data, bind, within_memory(target, settings, PLAN.draws), site, method
            )
        )
    if not data.integrable:
        raise InputError(
            "This model has no SmoothCurve, so it would leave out the terms that prepare was "
            "given. Start from a fresh copy of program.py."
        )
    if method == "reml":
        settings = replace(settings, chains=1, draws=1)
    settings, reading = within_memory(target, settings, PLAN.draws), read(target, data)
    data = data if isinstance(reading, str) else replace(data, design=reading.design)
    outcome = yield from _infer(method, target, data, reading, settings)
    given, terms, warnings = None, terms_of(data, reading), paper_warnings(data) * bind.by_paper
    if outcome.curve:
        warnings += doubts(data, terms, *outcome.curve, "noise" in target.fixed)
    if settings.log_likelihood and outcome.run and isinstance(reading, Reading):
        given = _given_data(target, data, reading, outcome.run.sites, settings.seed)
    dims = {reading.site: ("point",)} if isinstance(reading, Reading) else {}
    groups = groups_of(target, outcome.run, settings, dims, given, {"point": data.rows})
    curve = outcome.curve
    if settings.prior_only and isinstance(reading, Reading):
        sites = {str(name): x.values for name, x in groups["prior"].items()}
        curve = _varying(target, data, reading, sites, groups["prior_predictive"][reading.site])
    if curve:
        profile = data.origin.findings["spread"].size.profile if "spread" in terms else None
        groups["curve"] = curve_group(*curve, profile)
    groups |= outcome.groups | {"scene": scene_group(data)}
    result = as_tree(groups, attributes(target, outcome.run, settings))
    if np.ptp(data.size) and not target.reads(data.size):
        warnings.append("The fitted model ignores the trials or the exposure.")
    notes = [*data.origin.notes, *outcome.notes]
    if data.varying_pace is not None and target.reads(data.varying_pace):
        notes.append(_VARIES.format(quoted([data.origin.names[0]])))
    bind.label(result, stand_in=outcome.stand_in, notes=notes, warnings=warnings, terms=terms)
    result.attrs["method"] = method
    if not curve:
        result.attrs["no_curve"] = f"the model was edited so that {reading}"
    return result


def _sampled(
    data: Points, bind: Binding, settings: Settings, site: Site, method: str
) -> Steps[xr.DataTree]:
    """For a model whose curve is a latent site."""
    if method != "nuts":
        raise InputError(
            f"method='{method}' needs Gaussian noise, and one curve that is integrated out."
        )
    found = pilot(data, bind, site)
    short = found.is_short and not settings.prior_only
    if short and data.integrable and data.family != "binomial" and not _insists(data, bind):
        note = "The curve bends too often to be sampled, so the noise is taken as Gaussian."
        origin = replace(data.origin, notes=(*data.origin.notes, note))
        return (yield from steps(as_gaussian(replace(data, origin=origin)), bind, settings, method))
    target = bind(data := found.data)
    problem = None if settings.prior_only else latent_problem(target, site.name, found, settings)
    run = (yield problem) if problem else None
    stand_in = "quadratic" if problem and problem.objection else "none"
    dims = dict.fromkeys(target.names("observed"), ("point",)) | {site.name: ("spline",)}
    dims |= dict.fromkeys(("roughness", "smoothness"), ("smooth",)) | {
        "bending": ("varying", "wave")
    }
    basis, columns = data.basis, data.origin.predictors
    labels = {
        "point": data.rows,
        "smooth": [term_name(basis.terms[k], columns, x) for k, x in basis.smooths],
    }
    labels["varying"] = [term_name(x, columns) for x in basis.terms if x.varies]
    groups = groups_of(target, run, settings, dims, None, labels)
    terms, warnings = latent_terms(data, target, site.link)
    sites = run.sites if run else {str(name): x.values for name, x in groups["prior"].items()}
    groups["curve"] = sampled_group(
        data, site, *freedoms(found, site, prior_scales(target, site.name, sites))
    )
    warnings += [*data.origin.warnings, *[_TOO_FEW] * short]
    notes = [*data.origin.notes]
    if data.origin.varied:
        notes.append(_VARIES.format(quoted([columns[k].name for k in data.origin.varied])))
    result = as_tree(groups | {"scene": scene_group(data)}, attributes(target, run, settings))
    result.attrs["method"] = method
    return bind.label(result, stand_in=stand_in, notes=notes, warnings=warnings, terms=terms)


def _insists(data: Points, bind: Binding) -> bool:
    """Whether the user has chosen the family, or written or given what belongs to it."""
    own = {"dispersion", "tails"} & set(bind.priors or ())
    return bool(data.origin.asked or bind.edited or own)


def _check_request(data: Any, method: str, bind: Binding, settings: Settings) -> None:
    check_data(data, Points, "spline")
    if settings.dtype != "float64":
        raise InputError("The spline needs dtype='float64': in float32 its likelihood is wrong.")
    if method != "reml":
        return
    given = bind.priors.values() if isinstance(bind.priors, Mapping) else ()
    if bind.by_paper or any(hasattr(p, "log_prob") for p in given) or settings.prior_only:
        raise InputError(
            "method='reml' uses no priors, though a number can fix a site. For priors, use "
            "'nuts' or 'quadrature'."
        )
    if bind.edited:
        raise InputError("method='reml' cannot honour an edited model. Use 'nuts' or 'quadrature'.")


@by_paper.register
def _by_paper(data: Points) -> tuple[Points, Priors]:
    bind = Binding("spline", program, None, "paper", paper_priors)
    return (own := _narrowed(data, "nuts", bind)), paper_priors(own)


def _narrowed(data: Points, method: str, bind: Binding) -> Points:
    """A noise that the user fixes has one size. Quadrature has no axis left for the correlation.

    What only the Gaussian model offers sets aside a family that the user did not choose.
    """
    priors: Any = bind.priors if isinstance(bind.priors, Mapping) else {}
    known = "noise" in priors and not hasattr(priors["noise"], "log_prob")
    lacked = "noise" in priors and data.family != "student" and not bind.edited
    if bind.by_paper and not data.integrable:
        raise InputError("priors='paper' is for one curve with one smoothness.")
    if (method != "nuts" or bind.by_paper or known or lacked) and not data.origin.asked:
        data = as_gaussian(data)
    if method == "reml" or bind.by_paper:
        data = replace(data, varying_pace=None)
    if method == "reml":
        data = replace(data, trust=np.ones_like(data.trust))
    dropped = ("spread", "correlation") if method == "reml" else ("spread",) * known
    ends = None if method == "quadrature" else data.correlations
    return replace(data, terms=tuple(x for x in data.terms if x not in dropped), correlations=ends)


def _infer(
    method: str, target: BoundModel, data: Points, reading: Reading | str, settings: Settings
) -> Steps[Outcome]:
    if settings.prior_only:
        note = (
            "The straight line within the curve has a flat prior, which cannot be simulated. "
            "The simulated data lie about the least-squares line of the real data."
        )
        return Outcome(None, {}, notes=() if data.design.pinned else (note,))
    columns = reading.columns if isinstance(reading, Reading) else None
    own: dict[str, Any] = columns or {"values": data.y, "weights": data.weights, "offset": 0.0}
    nodes = data.design.nodes(own["values"] - own["offset"], own["weights"])
    if not (np.isfinite(nodes.value).all() and (nodes.weight > 0).all()):
        raise InputError("The model gives its NoisyCurve a NaN, or a weight that is not positive.")
    why = reading if isinstance(reading, str) else _obstacle(data, reading)
    memory, lengths, given = None if isinstance(reading, str) else reading.memory, None, Hints()
    if memory and isinstance(reading, Reading) and reading.sampled and data.correlation:
        memory = memory._replace(length=-data.spacing / np.log(best := data.correlation))
        if data.correlations is not None:
            lengths = None if why else -data.spacing / np.log(data.correlations)
            best = np.clip(best, data.correlations[0] + 0.01 * best, data.correlations[1] ** 1.5)
        given = Hints({"correlation": best}, {"correlation": 0.2 * best * (1 - best)})
    tabulator = Tabulator(nodes, np.sum(own["weights"]), data.design.contrasts, memory, lengths)

    if not why and isinstance(reading, Reading):
        run, grid = yield from run_on_table(
            method, target, reading.site, tabulator, given, settings
        )
        table, watched = tabulator.table, grid.watched[reading.site]
        stiffness, length = watched["stiffness"], watched.get("length")
        if table.holds(length):
            memory = memory and Memory(length, np.full(len(stiffness), memory.share))
            arrays = np.exp(stiffness + table.log_weight), watched["noise"], grid.share
            mixture = Mixture(data.design, *arrays, **own, memory=memory)
            edf = 2 - len(data.design.pins) - table.slopes(stiffness, length)[:, 0]
            groups = {"profile": _profile(tabulator, stiffness[0])} if method == "reml" else {}
            return Outcome(run, groups, "table", curve=(mixture, edf))
        why = "the length of the noise's memory left the table"

    if method != "nuts":
        raise InputError(f"method='{method}' cannot honour this model: {why}. Use 'nuts'.")
    note = (
        f"The model's own density is evaluated in every step, because {why}. The fast paths take a "
        "NoisyCurve with fixed values and weights, or a SmoothCurve under any noise."
    )
    plan, notes = PLAN._replace(tiny=False), (note,)
    run = yield whole_problem(target, settings, hints(tabulator.table, given), plan, slow=note)
    curve = None if isinstance(reading, str) else _varying(target, data, reading, run.sites)
    return Outcome(run, {}, notes=notes, curve=curve)


@samplers.register
def _samplers(data: Points, target: BoundModel) -> dict[str, str]:
    if site := curve_site(target):
        return dict.fromkeys(target.names("latent"), "HMC") | {site.name: "HMC about a Gaussian"}
    if isinstance(reading := read(target, data), str):
        return {}
    return {reading.site: "Kalman filter" if _obstacle(data, reading) else "table"}


def _obstacle(data: Points, reading: Reading) -> str | None:
    """Why no table can stand in for the filter."""
    if reading.columns is None:
        return "its values or weights depend on latent sites"
    if reading.sampled and (reading.sampled != ("length",) or data.correlations is None):
        return "its noise's memory depends on latent sites"
    return None


def _profile(tabulator: Tabulator, best: float) -> xr.Dataset:
    """The filter's terms about the best penalty, from which `plot` draws the likelihood."""
    table: Table = tabulator.table
    stiffness = np.linspace(min(best, 4.0) - 16, min(best + 16, 8.0), 641)
    log_det, misfit = table.terms(stiffness)
    variables = {"log_det": ("penalty", log_det), "misfit": ("penalty", misfit)}
    return xr.Dataset(variables, {"penalty": np.exp(stiffness + table.log_weight)})


def _each_draw(target: BoundModel, data: Points, reading: Reading, sites: Record) -> Mixture:
    found = {n: x.reshape(-1, *x.shape[2:]) for n, x in parameters(target, reading, sites).items()}
    share = np.full(len(found["noise"]), 1 / len(found["noise"]))
    columns = reading.columns or {name: found[name] for name in COLUMNS}
    memory = reading.memory and Memory(found["length"], found["share"])
    return Mixture(data.design, found["penalty"], found["noise"], share, **columns, memory=memory)


def _varying(
    target: BoundModel, data: Points, reading: Reading, sites: Record, simulated: Any = None
) -> tuple[Mixture, np.ndarray]:
    """A mixture of some of the draws, and each one's degrees of freedom.

    The prior is the mixture of the posteriors, each given its own `simulated` data.
    """
    chains, draws = next(iter(sites.values())).shape[:2]
    draws = draws if simulated is None else simulated.shape[1]
    count = max(min(_MOST_VARYING, _MOST_STORED // len(data.y)) // chains, 1)
    kept = np.s_[:, : draws : -(-draws // count)]
    mixture = _each_draw(target, data, reading, {name: x[kept] for name, x in sites.items()})
    if simulated is not None:
        values = simulated.values[kept].reshape(len(mixture.share), -1)
        columns = {name: np.broadcast_to(getattr(mixture, name), values.shape) for name in COLUMNS}
        mixture = replace(mixture, **columns | {"values": values})
    return mixture, mixture.freedom()


def _given_data(
    target: BoundModel, data: Points, reading: Reading, sites: Record, seed: int
) -> dict[str, Record]:
    """The model's own sampler would draw the curve from its prior, so it is drawn back here."""
    mixture, rng = _each_draw(target, data, reading, sites), np.random.default_rng([seed, 2])
    curves = mixture.draw(data.place, Picks(np.arange(len(mixture.noise)), mixture.noise), rng)[0]
    errors = mixture.errors(data.place, np.arange(len(curves)), rng)
    errors = errors * mixture.noise[:, None] / np.sqrt(mixture.weights)
    shape = (*next(iter(sites.values())).shape[:2], -1)
    return {
        "log_likelihood": {reading.site: mixture.left_out().reshape(shape)},
        "posterior_predictive": {reading.site: (curves + mixture.offset + errors).reshape(shape)},
    }
