"""The slow, obvious twins: loops over windows, and dense algebra."""

import itertools
import warnings

import numpy as np
from scipy import special, stats

from hedgerow.inference import FitWarning
from hedgerow.models import texture


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return texture.fit(data, progress=False, **{"simulations": 99} | options)


def steps(order, axes):
    """Within a square, or in a volume within a ball."""
    every = [v for v in itertools.product(range(-order, order + 1), repeat=axes) if any(v)]
    return [v for v in every if axes < 3 or np.linalg.norm(v) <= order]


def rows(image, offsets):
    """By pixel: its neighbours, and NaN beyond the border."""
    padded = np.pad(image, 3, constant_values=np.nan)
    found = [[padded[tuple(np.add(at, v) + 3)] for v in offsets] for at in np.ndindex(image.shape)]
    return np.reshape(found, (*image.shape, -1))


def windows(shape, size):
    for start in np.ndindex(*(np.subtract(shape, size) + 1)):
        yield np.stack([start, np.add(start, size)], 1)


def cut(region, margin=0):
    return tuple(slice(a + margin, b - margin) for a, b in region)


def allowed(data):
    """Every region with its prior probability, from the definition in the manual."""
    shape, modelled, listed = data.image.shape, data.lattice.modelled, data.origin.design.sizes
    least, full = {1: (6, 24), 2: (3, 12)}[len(shape)]
    found = []
    for size in listed or itertools.product(*(range(least, n + 1) for n in shape)):
        if data.textured and np.prod(size) > np.prod(shape) // 2:
            continue
        weight = 1 if listed else np.prod([min(n / full, 1) ** 4 / n for n in size])
        for region in windows(shape, size):
            part = modelled[cut(region)]
            if part.sum() >= max(part.size * modelled.mean() / 2, 3):
                found.append((region, weight / np.prod(np.subtract(shape, size) + 1)))
    regions, weights = map(np.array, zip(*found, strict=True))
    return regions, weights / weights.sum()


def design(data):
    """A constant and the earlier neighbours, and the pixels, counted from the median."""
    x = data.image - np.median(data.image[data.origin.observed])
    earlier = steps(max(data.origin.design.orders), x.ndim)[: len(data.lattice.offsets)]
    return np.concatenate([x[..., None] * 0 + 1, np.nan_to_num(rows(x, earlier))], -1), x


def inside(data, region):
    mask = np.zeros(data.image.shape, bool)
    mask[region if region.dtype == bool else cut(region)] = True
    return mask & data.lattice.modelled, ~mask & data.lattice.modelled


def conjugate(data):
    """Every region's posterior probability, and in it the means of the patch's sites."""
    regions, prior = allowed(data)
    scores, means = evidence(data, regions)
    return regions, special.softmax(scores + np.log(prior)), means


def evidence(data, regions):
    """Of each box or mask."""
    columns, x = design(data)
    units = np.append(1, np.full(columns.shape[-1] - 1, data.noise)) * x.ndim

    def regression(used, count):
        z, y = columns[used][:, :count], x[used]
        precision = z.T @ z + np.diag(units[:count] ** 2)
        mean = np.linalg.solve(precision, z.T @ y)
        shape, rate = 1 + len(y) / 2, 0.1 * data.noise**2 + (y @ y - y @ z @ mean) / 2
        evidence = (
            special.gammaln(shape) - shape * np.log(rate) - np.linalg.slogdet(precision)[1] / 2
        )
        return evidence, np.append(mean, (np.log(rate) - special.digamma(shape)) / 2)

    scores, means = [], []
    for region in regions:
        patch, rest = inside(data, region)
        evidence, mean = regression(patch, None)
        scores.append(evidence + regression(rest, None if data.textured else 1)[0])
        means.append(mean)
    return np.array(scores), np.array(means)


def log_likelihoods(data, patch, background, law=stats.norm):
    """Of every region, for textures given as an offset, any coefficients, and the noise."""
    (columns, x), regions = design(data), allowed(data)[0]
    each = [
        law.logpdf(x, columns[..., : len(own) - 1] @ own[:-1], own[-1])
        for own in (patch, background)
    ]
    return np.array(
        [sum(a[b].sum() for a, b in zip(each, inside(data, r), strict=True)) for r in regions]
    )


def holds(regions, shape):
    """By region, the mask of its pixels."""
    places = np.moveaxis(np.indices(shape), 0, -1).reshape(-1, len(shape))
    ends = regions[..., None, :, :]
    return ((ends[..., 0] <= places) & (places < ends[..., 1])).all(-1)
