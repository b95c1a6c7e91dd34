"""Which of the noise's terms a fitted model has, and what the data show beyond them."""

import numpy as np

from ...noise import evidence_of, left_out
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
        if reading.columns and "spread" in data.terms:
            ratio = reading.columns["weights"] * data.relative_noise**2 / data.weights
            has |= {"spread"} if np.allclose(ratio / ratio[0], 1) else set()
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
        "spread" in terms or np.array_equal(weights, data.weights)
    )
    if not (data.origin.inspected and as_given):
        found = noise_terms(data.design, values, weights, "auto")
    had = {*terms, *["correlation"] * bool(mixture.memory)}
    return [left_out(term, x.evidence) for term, x in found.items() if term not in had]
