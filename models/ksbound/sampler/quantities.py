"""Judge convergence on the parameters, the areas and every edge."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ....inference.chains import Record
from ....inference.diagnostics import Diagnosis, rhat_and_ess, verdict
from ....inference.screening import LEAST_VARIANCE, scatters, suspects

_SMALL = 40  # entries of a site, up to which ArviZ judges every one
_CHUNK = 2_000_000


class Judge:
    """A country has tens of thousands of quantities, so ArviZ judges the worst of them."""

    def __init__(
        self,
        edges: np.ndarray,
        labels: str,
        jump: float,
        latent: Collection[str],
        unjudged: Collection[str | None] = (),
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
        if worst := suspects(self._quantities(sites, many), sum(sizes)):
            more, (more_rhat, more_ess) = _measure(worst)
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
            halves, twelfths = scatters(draws)
            each.setdefault(name, []).append((halves / 2 + twelfths / 12) * labels.shape[1] / 2)
        found = np.concatenate(each.get("effect", [np.zeros(labels.shape[2])]))
        np.maximum.at(found, self._edges, np.concatenate(each["p_differ"])[:, None])
        scalars = np.array(
            [x for x in sites.values() if x.ndim == 2 and np.ptp(x)] or [labels[..., 0]]
        )
        return found, scalars[0].size / max(rhat_and_ess(scalars.astype(float))[1].min(), 1)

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


def _measure(columns: list[tuple[str, np.ndarray]]) -> tuple[list[str], np.ndarray]:
    rhat, ess = rhat_and_ess(np.array([x for _, x in columns], float))
    rhat[rhat > 1e3] = np.inf  # each chain is constant
    rare = np.array(
        [min(x.var() / LEAST_VARIANCE, 1) if x.dtype == bool else 1 for _, x in columns]
    )
    return [name for name, _ in columns], np.array([np.sqrt(1 + (rhat**2 - 1) * rare), ess / rare])
