"""Judge convergence with ArviZ's rank-normalised R-hat and bulk and tail ESS."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.005

# Among this many quantities, the worst few in a thousand miss by chance. They get looser limits.
_MANY = 1000
_CHANCE_SHARE, _CHANCE_RHAT, _CHANCE_ESS = 0.005, 1.02, 200
_AT_ONCE = 500_000  # draws, to bound the memory of their ranks
_LONGER: dict[str | None, str] = {
    "draws": "Ask for more draws, or leave their number unset to sample until converged.",
    "max_draws": "The draws ran out: raise max_draws.",
    "max_seconds": "The time ran out: raise max_seconds.",
}


@dataclass(frozen=True)
class Diagnosis:
    """`mixed` holds if R-hat and ESS pass; `worst` names the site furthest from passing.

    `fault` says why a stand-in did not hold for these draws. `objection` is a whole message from a
    model's own check of convergence. `limit` is the option that ended the run, if one did.
    """

    mixed: bool
    max_rhat: float
    min_ess: float
    worst: str
    divergences: int
    transitions: int
    fault: str | None = None
    objection: str | None = None
    limit: str | None = None
    target_accept: float = 0.8

    @property
    def diverged(self) -> bool:
        return self.divergences > MOST_DIVERGENT * self.transitions

    @property
    def converged(self) -> bool:
        return self.mixed and not self.diverged and not self.fault and not self.objection

    def with_divergences(self, count: int, transitions: int) -> "Diagnosis":
        return replace(self, divergences=count, transitions=transitions)

    def failures(self) -> list[str]:
        """Why the run has not converged, and what to try."""
        found = [self.objection] if self.objection else []
        longer = _LONGER.get(self.limit, "Raise the number of draws.")
        if self.fault:
            found.append(
                f"Not converged: the likelihood's stand-in does not hold, because {self.fault}. "
                f"{longer * bool(self.limit)} Check that the model suits the data.".replace(
                    "  ", " "
                )
            )
        if not self.mixed:
            apart = (
                " If the chains still disagree, there may be separate modes, or a site that the "
                "data do not determine and that needs a narrower prior."
            )
            found.append(
                f"Not converged: R-hat reaches {self.max_rhat:.3f} (limit {MOST_RHAT}) and the "
                f"effective sample size falls to {self.min_ess:.0f} (minimum {LEAST_ESS}); "
                f"'{self.worst}' is worst. {longer}{apart * (self.max_rhat > 1.1)}"
            )
        return found + [f"Not converged: {self._divergences()}"] * self.diverged

    def complaints(self) -> list[str]:
        """The failures, and any divergences that are too few to be one."""
        return self.failures() + [self._divergences()] * bool(
            self.divergences and not self.diverged
        )

    def _divergences(self) -> str:
        higher = next((x for x in (0.95, 0.99) if x > self.target_accept), None)
        return (
            f"{self.divergences} of {self.transitions} transitions diverged, so part of the "
            "posterior may be missed. Give the scale parameters narrower priors"
            + (f", or set target_accept={higher}." if higher else ".")
        )


def diagnose(
    sites: Mapping[str, np.ndarray], latent: Collection[str], diverging: np.ndarray, most: int
) -> Diagnosis:
    """Judge draws of shape (chain, draw, ...), using at most `most` entries of each site."""
    names, columns = [], []
    for name, draws in sites.items():
        draws = draws.reshape(*draws.shape[:2], -1)
        draws = draws[..., :: -(-draws.shape[-1] // most) or 1].astype(float)
        if name not in latent:  # a derived constant is fine; a latent one is a stuck chain
            same = (draws == draws[0, 0]) | (np.isnan(draws) & np.isnan(draws[0, 0]))
            draws = draws[..., ~same.all((0, 1))]
        names += [name] * draws.shape[-1]
        columns.append(np.moveaxis(draws, -1, 0))
    found = verdict(names, *rhat_and_ess(np.concatenate(columns)), len(names))
    return found.with_divergences(int(diverging.sum()), diverging.size)


def verdict(names: list[str], rhat: np.ndarray, ess: np.ndarray, among: int) -> Diagnosis:
    """On quantities with these names, which are the worst `among` so many."""
    missed = (rhat > MOST_RHAT) | (ess < LEAST_ESS)
    by_chance = (
        among >= _MANY
        and missed.sum() <= _CHANCE_SHARE * among
        and rhat.max() <= _CHANCE_RHAT
        and ess.min() >= _CHANCE_ESS
    )
    shortfall = np.maximum((rhat - 1) / (MOST_RHAT - 1), LEAST_ESS / np.maximum(ess, 1e-9))
    return Diagnosis(
        mixed=bool(not missed.any() or by_chance),
        max_rhat=float(rhat.max()),
        min_ess=float(ess.min()),
        worst=names[int(shortfall.argmax())],
        divergences=0,
        transitions=0,
    )


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For shape (quantity, chain, draw). What cannot be computed counts as the worst value."""
    from arviz_stats.base.array import array_stats

    if draws.shape[1] == 1:  # R-hat needs two chains, so compare the halves
        half = draws.shape[2] // 2
        draws = draws[..., : 2 * half].reshape(len(draws), 2, half)
    if (half := draws.shape[2] // 2) < 2:
        return np.full(len(draws), np.inf), np.zeros(len(draws))
    if draws.size > _AT_ONCE and len(draws) > 1:
        rhat, ess = np.concatenate([rhat_and_ess(part) for part in np.array_split(draws, 2)], 1)
        return rhat, ess
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        # ArviZ's "rank" and "bulk" methods, which would spend most of their time on the same ranks.
        even = np.concatenate([draws[..., :half], draws[..., -half:]], 2)
        scores = _normal_scores(even)
        rhat = np.asarray(array_stats.rhat(scores, method="split"))
        bulk = np.asarray(array_stats.ess(scores, method="mean"))
        scores = _normal_scores(np.abs(even - np.median(even, (1, 2), keepdims=True)))
        rhat = np.fmax(rhat, array_stats.rhat(scores, method="split"))
        tail = np.asarray(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
    usable = ~np.isnan(rhat) & (np.ptp(draws, axis=(1, 2)) > 0)
    return np.where(usable, rhat, np.inf), np.where(usable, np.nan_to_num(np.fmin(bulk, tail)), 0.0)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of each quantity's ranks, with Blom's offset. Equal draws share their mean rank."""
    flat = draws.reshape(len(draws), math.prod(draws.shape[1:]))
    count, order = flat.shape[1], np.argsort(flat)
    ordered, place = np.take_along_axis(flat, order, 1), np.arange(flat.shape[1])
    starts = np.ones((len(flat), count + 1), bool)
    starts[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(starts[:, :-1], place, 0), 1)
    last = np.minimum.accumulate(np.where(starts[:, 1:], place, count)[:, ::-1], 1)[:, ::-1]
    table = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.reshape(draws.shape)
