"""Give the data the noise's terms, and a smoothness that varies, where they call for those."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....inference.errors import InputError
from ...noise import Terms
from ..additive import shapes
from ..additive.bending import Bent, bent, unit_pace, varying
from ..additive.chain import Chain
from ..additive.checks import confusions, separations, splitting
from ..additive.residuals import inspect
from ..additive.smoothing import FEWEST, grown
from ..points import Points
from .design import Design
from .families import COUNTED, Response, steadied
from .pilot import bends_instead, noise_terms, spacing, together

# The correlation's length is sampled up to so many points; or further, if it is a long one.
_ALWAYS_SAMPLED, _MOST_SAMPLED, _SURE_LENGTH = 2000, 50_000, 0.002
_MOST_STUDENT = 20_000  # points; among more, wild ones are given low weights instead
_BINS = 3000
_UNSET = "relative_noise", "pace", "spacing", "remembered", "correlation", "correlations"


class Asked(NamedTuple):
    family: str
    noise: str
    smoothness: str


def for_one_curve(data: Points, kind: Response, asked: Asked) -> Points:
    """The filter judges the noise here."""
    design, terms, counted = data.design, data.origin.findings, kind.family in COUNTED
    if not counted:
        robust = asked.family in ("auto", "student")
        terms = terms | noise_terms(design, data.y, data.weights, asked.noise, robust)
    elif "overdispersion" in terms and asked.noise == "auto":  # which may persist along x
        found = noise_terms(design, steadied(kind), kind.size, asked.noise, False)
        terms = terms | {term: x for term, x in found.items() if term == "correlation"}
    if (pace := (data := _with(data, terms)).pace) is not None:
        term = shapes.smooth(data.basis.terms[1], data.basis.places, FEWEST, pace)
        data = replace(data, basis=data.basis.with_term(1, term))
    if asked.smoothness == "auto" and not design.pinned and not data.origin.warnings:
        data = _bending(data, kind)
    sampled = not design.pinned and len(data.y) <= _MOST_STUDENT and "correlation" not in data.terms
    robust = not data.origin.asked and sampled and "outliers" in data.terms
    return replace(data, family="student") if robust else data


def _bending(data: Points, kind: Response) -> Points:
    """With a pace that varies, for the filter and in the basis."""
    if "correlation" in data.terms and kind.working:
        return data
    values, weights = kind.working or (data.y, data.weights * data.trust)
    weights = weights / (1 if data.relative_noise is None else data.relative_noise**2)
    if not (found := _binned(data, values, weights)).columns:
        return data
    basis = replace(found.fit.basis, places=data.basis.places)
    varied = replace(data, basis=basis, origin=replace(data.origin, varied=found.columns))
    if kind.working:
        return varied
    pace, even = basis.terms[1].pace(basis.places), data.design._replace(pace=data.pace)
    if "correlation" in data.terms and not bends_instead(even, values, weights, pace, found.cost):
        return data
    # The curve's own bends may have passed for these.
    if doubted := {"outliers", "spread", "correlation"} & set(data.terms):
        kept = {name: x for name, x in data.origin.findings.items() if name not in doubted}
        again = noise_terms(data.design, data.y, data.weights, "auto", "outliers" in doubted, pace)
        varied = _with(varied, kept | again)
    return replace(varied, varying_pace=unit_pace(together(pace, varied.pace)))


def _binned(data: Points, values: np.ndarray, weights: np.ndarray) -> Bent:
    order = data.design.order
    starts = np.arange(0, len(order), -(-len(order) // _BINS))
    totals = np.add.reduceat(weights[order], starts)
    place, means = (
        np.add.reduceat((weights * x)[order], starts) / totals for x in (data.place, values)
    )
    return bent(grown(replace(data.basis, places=place[:, None]), means, totals), means, totals)


def for_a_sum(data: Points, kind: Response, asked: Asked) -> Points:
    """Rough fits of all terms judge the noise here."""
    origin, basis, counted = data.origin, data.basis, kind.family in COUNTED
    for k, term in enumerate(basis.terms):
        if asked.smoothness == "varying" and term.kind == "curve":
            basis = varying(basis, k)
    outcomes = kind.curve, kind.counts, kind.size if kind.family == "binomial" else None
    if splitting(basis.places, *outcomes, origin.predictors):  # they would look free of noise
        return replace(_with(data, origin.findings), basis=basis, integrable=False)
    sought = {"bending": asked.smoothness == "auto"}
    if asked.noise == "auto":
        sought |= {
            "spread": not counted,
            "correlation": not counted or "overdispersion" in origin.findings,
        }
        sought["outliers"] = asked.family in ("auto", "student") and not counted
    values, weights = kind.working or (data.y, data.weights)
    wanted = [name for name, x in sought.items() if x]
    terms, rough = inspect(basis, values, weights, wanted, origin.predictors)
    if not counted and np.std(values - rough.fit.curve) < 1e-6 * values.std():
        raise InputError("The terms give y exactly, so there is no noise to estimate.")
    fields: dict[str, Any] = {"relative_noise": rough.relative, "trust": np.ones(len(values))}
    if "outliers" in terms:
        fields |= {"family": "student", "trust": terms["outliers"].size}
    if "correlation" in terms:
        columns, gap, r = terms["correlation"].size
        if counted:
            fields["worth"], rough = np.float64((1 - r) / (1 + r)), rough._replace(links=None)
        else:
            fields["chain"] = Chain.along(basis.places, columns, gap)
            fields["correlation"] = np.float64(r)
    terms, doubts = origin.findings | terms, confusions(rough.fit, origin.predictors)
    told = {"warnings": (*origin.warnings, *doubts), "varied": rough.varied}
    origin = replace(origin, findings=terms, rough=rough, **told)
    fields |= {"terms": tuple(terms), "basis": rough.fit.basis, "integrable": False}
    return replace(data, origin=origin, **fields)


def chosen(data: Points, kind: Response, asked: Asked, is_one_curve: bool) -> Points:
    if kind.family in COUNTED:
        trials, origin = kind.size if kind.family == "binomial" else None, data.origin
        found = separations(data.basis.places, kind.curve, kind.counts, trials, origin.predictors)
        data = replace(data, origin=replace(origin, warnings=tuple(found)))
    filtered = is_one_curve and asked.smoothness != "varying"
    return (for_one_curve if filtered else for_a_sum)(data, kind, asked)


def as_gaussian(data: Points) -> Points:
    """With the terms that Gaussian noise needs, which were not sought in counts."""
    if data.family not in COUNTED:
        return replace(data, family="gaussian")
    data = replace(data, family="gaussian", origin=replace(data.origin, warnings=()))
    if not data.integrable:
        kind = Response("gaussian", data.y, data.size, {})
        return for_a_sum(
            replace(data, count=data.y, worth=1.0), kind, Asked("gaussian", "auto", "constant")
        )
    found = noise_terms(data.design, data.y, data.weights, "auto", False)
    return _with(data, data.origin.findings | found)


def _with(data: Points, terms: Terms) -> Points:
    origin, own = (
        replace(data.origin, findings=terms),
        dict.fromkeys(_UNSET) | {"worth": 1.0} | _sizes(terms, data.design),
    )
    return replace(data, origin=origin, terms=tuple(terms), **own)


def _sizes(terms: Terms, design: Design) -> dict[str, Any]:
    sizes = {"trust": terms["outliers"].size if "outliers" in terms else np.ones(len(design.place))}
    if "spread" in terms:
        profile, sizes["pace"] = terms["spread"].size
        sizes["relative_noise"] = profile.at(design.place)
    if "correlation" in terms:
        (length, share), longest = terms["correlation"].size
        count, gap = len(design.place), spacing(design)
        sizes |= {"spacing": gap, "remembered": share, "correlation": np.exp(-gap / length)}
        sizes["worth"] = np.float64(1 / (1 + 2 * share / np.expm1(gap / length)))
        if count <= _ALWAYS_SAMPLED:
            sizes["correlations"] = np.exp(-gap / np.array([min(gap / 5, length / 2), longest]))
        elif count <= _MOST_SAMPLED and length > _SURE_LENGTH:
            sizes["correlations"] = np.exp(-gap / np.array([length / 6, min(10 * length, longest)]))
    return sizes
