"""Judge convergence on the parameters, the areas and every edge."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...inference.chains import Record
from ...inference.diagnostics import Diagnosis, rhat_and_ess, verdict

_SMALL = 40  # entries of a site, up to which ArviZ judges every one
_SUSPECTS, _SUSPECT_SHARE = 8, 0.01
_CHUNK = 2_000_000
# An event's probability need not be known more finely than one of 5% would be.
_LEAST_VARIANCE = 0.05 * 0.95


class Judge:
    """ArviZ takes milliseconds a quantity, and a country has tens of thousands.

    So all are ranked by the scatter of their batch means, and ArviZ judges the worst: twice as many
    as may miss by chance, or more, on each of two batch lengths.
    """

    def __init__(
        self,
        edges: np.ndarray,
        labels: str,
        jump: float,
        latent: Collection[str],
        unjudged: Collection[Any] = (),
    ) -> None:
        self._edges, self._labels, self._jump, self._latent = edges, labels, jump, latent
        self._unjudged = {labels, *unjudged}

    def __call__(self, sites: Record, final: bool) -> Diagnosis:
        labels, (a, b) = sites[self._labels], self._edges.T
        flat = {n: x.reshape(*x.shape[:2], -1) for n, x in sites.items() if n not in self._unjudged}
        few = {name: x for name, x in flat.items() if x.shape[2] <= _SMALL}
        share = [(chain[:, a] != chain[:, b]).mean(1) for chain in labels]
        few["share of boundaries"] = np.array(share)[..., None]
        columns = [
            (name, x[..., index])
            for name, x in few.items()
            for index in range(x.shape[2])
            if name in self._latent or np.ptp(x[..., index]) > 0
        ]
        names, (rhat, ess) = _measure(columns)
        if not (found := verdict(names, rhat, ess, len(names))).mixed and not final:
            return found

        many = {name: x for name, x in flat.items() if name not in few}
        sizes = [x.shape[2] for x in many.values()] + [len(a)] * (1 + ("effect" in sites))
        if suspects := self._suspects(sites, many, _SUSPECTS + int(_SUSPECT_SHARE * sum(sizes))):
            more, (more_rhat, more_ess) = _measure(suspects)
            others = verdict(more, more_rhat, more_ess, sum(sizes))
            whole = verdict(
                names + more, np.append(rhat, more_rhat), np.append(ess, more_ess), sum(sizes)
            )
            return replace(whole, mixed=found.mixed and others.mixed)
        return found

    def slowness(self, sites: Record) -> tuple[np.ndarray, float]:
        """For each area, roughly the draws that it or its edges need for an independent one.

        Then the same for the slowest scalar site.
        """
        labels = sites[self._labels]
        many = {
            name: x for name, x in sites.items() if name == "effect" and x.shape == labels.shape
        }
        each: dict[str, list[np.ndarray]] = {}
        for name, draws in self._quantities(sites, many):
            halves, twelfths = _scatter(draws)
            each.setdefault(name, []).append((halves / 2 + twelfths / 12) * labels.shape[1] / 2)
        found = np.concatenate(each.get("effect", [np.zeros(labels.shape[2])]))
        np.maximum.at(found, self._edges, np.concatenate(each["p_differ"])[:, None])
        scalars = np.array(
            [x for x in sites.values() if x.ndim == 2 and np.ptp(x)] or [labels[..., 0]]
        )
        return found, scalars[0].size / max(rhat_and_ess(scalars.astype(float))[1].min(), 1)

    def _suspects(self, sites: Record, many: Record, count: int) -> list[tuple[str, np.ndarray]]:
        worst: list[list[tuple[Any, Any, str, np.ndarray]]] = [[], []]
        seen = 0
        for name, draws in self._quantities(sites, many):
            for kept, scatter in zip(worst, _scatter(draws), strict=True):
                least = kept[-1][0] if len(kept) == count else 0
                for index in np.argsort(-scatter)[: min(count, (scatter > least).sum())]:
                    kept.append((scatter[index], seen + index, name, draws[..., index].copy()))
                kept[:] = sorted(kept, key=lambda entry: -entry[0])[:count]
            seen += draws.shape[2]
        return list({index: (name, x) for kept in worst for _, index, name, x in kept}.values())

    def _quantities(self, sites: Record, many: Record) -> Iterator[tuple[str, np.ndarray]]:
        labels = sites[self._labels]
        step = max(_CHUNK // labels[..., 0].size, 1)
        for name, draws in many.items():
            for start in range(0, draws.shape[2], step):
                yield name, draws[..., start : start + step]
        for start in range(0, len(self._edges), step):
            a, b = self._edges[start : start + step].T
            yield "p_differ", labels.take(a, 2) != labels.take(b, 2)
            if (effect := sites.get("effect")) is not None and effect.shape == labels.shape:
                yield "p_jump", np.abs(effect.take(a, 2) - effect.take(b, 2)) > self._jump


def _scatter(draws: np.ndarray) -> list[np.ndarray]:
    """The variance of the means of half chains, and of twelfths, over that of the draws."""
    length = draws.shape[1] // 12
    if not length:
        return [(draws != draws[:1, :1]).any((0, 1)) * 1.0] * 2
    batches = draws[:, : 12 * length].reshape(len(draws), 2, 6, length, -1).mean(3)
    if draws.dtype == bool:
        share = batches.mean((0, 1, 2))
        variance = np.maximum(share * (1 - share), _LEAST_VARIANCE)
    else:
        variance = np.where((draws != draws[:1, :1]).any((0, 1)), draws.var((0, 1)), np.inf)
    scatters = batches.mean(2).var((0, 1)), batches.var((0, 1, 2))
    return [np.nan_to_num(x / variance, nan=np.inf) for x in scatters]


def _measure(columns: list[tuple[str, np.ndarray]]) -> tuple[list[str], np.ndarray]:
    rhat, ess = rhat_and_ess(np.array([x for _, x in columns], float))
    rhat[rhat > 1e3] = np.inf  # each chain is constant
    rare = np.array(
        [min(x.var() / _LEAST_VARIANCE, 1) if x.dtype == bool else 1 for _, x in columns]
    )
    return [name for name, _ in columns], np.array([np.sqrt(1 + (rhat**2 - 1) * rare), ess / rare])
