"""A small map's posterior by enumeration, written from the model's definition alone."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from hedgerow.inference import FitWarning
from hedgerow.models import ksbound

# A triangle with a tail, and an island.
EDGES = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [3, 4]])
AREAS, STICKS = 6, 60
NEAR = [frozenset({i, *EDGES[(i == EDGES).any(1)].ravel()}) for i in range(AREAS)]
SIZE = np.array([4.0, 6, 5, 8, 3, 5])
Y = {
    "poisson": [2.0, 5, 11, 17, 1, 4],
    "negative-binomial": [2.0, 5, 11, 17, 1, 4],
    "binomial": [1.0, 1, 4, 7, 0, 2],
    "gaussian": [-0.6, -0.2, 0.7, 0.9, -0.8, 0.1],
}
ATOMS = np.linspace(-9, 9, 721)


def small_map(family="poisson", y=None, sticks=STICKS):
    table = pd.DataFrame({"y": Y[family] if y is None else y, "size": SIZE})
    size = {"gaussian": {}, "binomial": {"trials": "size"}}.get(family, {"expected": "size"})
    return ksbound.prepare(table, response="y", edges=EDGES, family=family, sticks=sticks, **size)


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return ksbound.fit(data, progress=False, **options)


def differ(result, edges=EDGES):
    labels = result["posterior"]["labels"].values
    return labels[..., edges[:, 0]] != labels[..., edges[:, 1]]


def likelihood(family, level=0.0, noise=0.4, dispersion=6.0):
    """Of shape (atom, area)."""
    y, predictor = np.array(Y[family]), level + ATOMS[:, None]
    mean = SIZE * np.exp(predictor)
    if family == "gaussian":
        return stats.norm.pdf(y, predictor, noise)
    if family == "binomial":
        return stats.binom.pmf(y, SIZE, special.expit(predictor))
    if family == "poisson":
        return stats.poisson.pmf(y, mean)
    return stats.nbinom.pmf(y, dispersion, dispersion / (dispersion + mean))


def beta_moments(first, second):
    return lambda took, passed: (
        special.beta(first + took, second + passed) / special.beta(first, second)
    )


def partitions(moments, knots=None, sticks=None):
    """Each partition's prior probability. `moments(a, b)` is a stick's E[V^a (1 - V)^b].

    Sticks are laid one at a time. Without a limit, only those that some area takes are counted.
    """
    knots = np.full(AREAS, 1 / AREAS) if knots is None else knots

    @functools.cache
    def takers(left):
        chances = {}
        for chance, near in zip(knots, NEAR, strict=True):
            offered = near & left
            for count in range(len(offered) + 1):
                for taken in map(frozenset, itertools.combinations(offered, count)):
                    own = chance * moments(count, len(offered) - count)
                    chances[taken] = chances.get(taken, 0) + own
        return chances

    @functools.cache
    def finish(left, sticks):
        if not left or sticks == 0:
            return {frozenset(frozenset({i}) for i in left): 1.0}
        chances, found = dict(takers(left)), {}
        total = 1 if sticks else 1 - chances.pop(frozenset())
        for taken, chance in chances.items():
            for rest, later in finish(left - taken, sticks and sticks - 1).items():
                whole = rest | {taken} if taken else rest
                found[whole] = found.get(whole, 0) + chance / total * later
        return found

    return finish(frozenset(range(AREAS)), sticks)


def weigh(prior, likelihood, atom_density):
    """The evidence, and times it: each edge's chance of differing, and each area's mean effect."""
    weights = atom_density * (ATOMS[1] - ATOMS[0])

    @functools.cache
    def cluster(areas):
        each = weights * likelihood[:, list(areas)].prod(1)
        return each.sum(), each @ ATOMS / each.sum()

    sums = np.zeros(1 + len(EDGES) + AREAS)
    for partition, chance in prior.items():
        own = {i: areas for areas in partition for i in areas}
        facts = [
            1,
            *(own[a] != own[b] for a, b in EDGES),
            *(cluster(own[i])[1] for i in range(AREAS)),
        ]
        sums += chance * np.prod([cluster(areas)[0] for areas in partition]) * np.array(facts)
    return sums


def answers(sums):
    return np.split(sums[1:] / sums[0], [len(EDGES)])


def assert_left_out(result, site, priors, likelihood, atom_density):
    """The draws' harmonic mean of an area's density is that of predicting it from the others."""

    def evidence(left_out):
        kept = np.where(np.arange(AREAS) == left_out, 1, likelihood)
        return sum(weigh(prior, kept, atom_density)[0] for prior in priors)

    expected = [evidence(area) / evidence(-1) for area in range(AREAS)]
    ratios = np.exp(-result["log_likelihood"][site].values) / expected
    np.testing.assert_allclose(ratios.mean((0, 1)), 1, atol=0.05)
