"""Judge convergence on the parameters, the sum of squares and the pixels."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ....inference.chains import Record
from ....inference.diagnostics import Diagnosis, rhat_and_ess, verdict
from ....inference.screening import suspects

_FEW = 100  # entries of a site, up to which ArviZ judges every one
_CHUNK = 500
# Soft thresholding leaves a pixel at exactly zero in most draws. Its ranks then say nothing.
_MOSTLY = 0.5


def judge(sites: Record, final: bool, latent: Collection[str]) -> Diagnosis:
    """A small site must pass entry by entry. Among the rest, a few may miss by chance."""
    flat = {name: x.reshape(*x.shape[:2], -1) for name, x in sites.items()}
    for name in set(flat) - set(latent):
        flat[name] = flat[name][..., np.mean(flat[name] == flat[name][:1, :1], (0, 1)) < _MOSTLY]
        flat[name] = flat[name][..., np.mean(flat[name] == 0, (0, 1)) < _MOSTLY]
    few = [(n, x[..., i]) for n, x in flat.items() if x.shape[2] <= _FEW for i in range(x.shape[2])]
    many = {name: x for name, x in flat.items() if x.shape[2] > _FEW}
    among = sum(x.shape[2] for x in many.values())
    found = [_verdict(few, len(few))] if few else []
    if many and (final or all(x.mixed for x in found)):
        parts = (
            (n, x[..., i : i + _CHUNK])
            for n, x in many.items()
            for i in range(0, x.shape[2], _CHUNK)
        )
        name, first = next(iter(many.items()))
        found.append(_verdict(suspects(parts, among) or [(name, first[..., 0])], among))
    worst = min(found, key=lambda x: (x.mixed, x.min_ess))
    return replace(
        worst, max_rhat=max(x.max_rhat for x in found), min_ess=min(x.min_ess for x in found)
    )


def _verdict(columns: list[tuple[str, np.ndarray]], among: int) -> Diagnosis:
    rhat, ess = rhat_and_ess(np.array([x for _, x in columns], float))
    return verdict([name for name, _ in columns], rhat, ess, among)
