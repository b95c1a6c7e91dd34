"""Which of the noise's terms a fitted model has, and what the data show beyond them."""

import numpy as np

from ....inference.tracing import BoundModel, bare, examined, typical_value, unmasked
from ...noise import evidence_of, left_out
from ..additive.chain import Autocorrelated
from ..maths.mixture import Mixture
from ..points import Points
from ..preparation.pilot import noise_terms
from .recognition import Reading

_LEAST_POINTS = 20


def terms_of(data: Points, reading: Reading | str) -> dict[str, str]:
    """An edited model may leave any of them out, except that copies never reach it."""
    has = {"copies"}
    if isinstance(reading, Reading):
        has |= {"correlation"} if reading.memory else set()
        factors = {"outliers": data.trust}
        factors |= {} if data.relative_noise is None else {"spread": data.relative_noise**-2}
        weights = (reading.columns or {}).get("weights", np.inf)
        for terms in {"outliers"}, {"spread"}, {"outliers", "spread"}:
            given = data.weights * np.prod([factors.get(term, 0 * data.y) for term in terms], 0)
            ratio = given / weights
            has |= terms if ratio[0] and np.allclose(ratio / ratio[0], 1) else set()
    return {term: x for term, x in evidence_of(data.origin.findings).items() if term in has}


def doubts(
    data: Points, terms: dict[str, str], mixture: Mixture, edf: np.ndarray, noise_is_known: bool
) -> list[str]:
    if _LEAST_POINTS <= len(data.y) < edf @ mixture.share / 0.9 and not noise_is_known:
        return [
            "The curve passes almost through every point. That is right if they have no noise. "
            "Noise that is as smooth as the curve looks the same, and is missing from the bands."
        ]
    found = data.origin.findings
    values, weights = (
        np.atleast_2d(x).mean(0) for x in (mixture.values - mixture.offset, mixture.weights)
    )
    as_given = np.array_equal(values, data.y) and (
        {"spread", "outliers"} & set(terms) or np.array_equal(weights, data.weights)
    )
    if not (data.origin.inspected and as_given):
        found = noise_terms(data.design, values, weights, "auto")
    had = {*terms, *["correlation"] * bool(mixture.memory)}
    return [left_out(term, x.evidence) for term, x in found.items() if term not in had]


def latent_terms(data: Points, target: BoundModel, link: str) -> tuple[dict[str, str], list[str]]:
    """Those that a model with a sampled curve has, and warnings of those that it lacks."""
    kinds = examined(_likelihoods, target).shapes
    has = {"copies": True, "counts": link != "identity", "outliers": "Normal" not in kinds}
    has["overdispersion"] = not {"Poisson", "BinomialProbs", "BinomialLogits"} & set(kinds)
    has["spread"] = link == "log" or ("spread" in data.terms and target.reads(data.relative_noise))
    has["correlation"] = "correlation" in data.terms and target.reads(
        data.chain.gap if data.chain else data.worth
    )
    found = evidence_of(data.origin.findings)
    lacks = [left_out(term, x) for term, x in found.items() if not has.get(term)]
    return {term: x for term, x in found.items() if has.get(term)}, lacks


def _likelihoods(target: BoundModel) -> list[str]:
    trace = target.trace(typical_value)
    each = (bare(unmasked(trace[x]["fn"])[0]) for x in target.names("observed"))
    return [type(x.base if isinstance(x, Autocorrelated) else x).__name__ for x in each]
