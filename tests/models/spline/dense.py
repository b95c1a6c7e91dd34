"""The spline by dense algebra, from the kernels alone."""

import warnings

import numpy as np

from hedgerow.inference import FitWarning
from hedgerow.models import spline


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return spline.fit(data, progress=False, **options)


def kernel(s, t, pinned):
    """Of the integrated Wiener process, or the paper's H."""
    a, b = np.minimum.outer(s, t), np.maximum.outer(s, t)
    return a * (1 - b) * (2 * b - a**2 - b**2) / 6 if pinned else a**2 * (3 * b - a) / 6


def line(t, pinned):
    return np.zeros((len(t), 0)) if pinned else np.column_stack([np.ones_like(t), t])


def errors(t, weights, noise, memory):
    length, share = memory or (1.0, 0.0)
    correlation = share * np.exp(-np.abs(t[:, None] - t) / length) + (1 - share) * np.eye(len(t))
    return noise**2 * correlation / np.sqrt(np.outer(weights, weights))


def log_likelihood(t, y, weights, smoothness, noise, pinned, memory=None):
    covariance = kernel(t, t, pinned) / (2 * smoothness) + errors(t, weights, noise, memory)
    basis, inverse = line(t, pinned), np.linalg.inv(covariance)
    information = basis.T @ inverse @ basis
    left = y - basis @ np.linalg.solve(information, basis.T @ inverse @ y)
    log_dets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return -((len(t) - basis.shape[1]) * np.log(2 * np.pi) + log_dets + left @ inverse @ left) / 2


def posterior(t, y, weights, smoothness, noise, pinned, at, memory=None):
    """The mean and covariance at the places `at`, by universal kriging."""
    inverse = np.linalg.inv(
        kernel(t, t, pinned) / (2 * smoothness) + errors(t, weights, noise, memory)
    )
    basis, across = line(t, pinned), kernel(at, t, pinned) / (2 * smoothness)
    doubt = np.linalg.inv(basis.T @ inverse @ basis)
    unexplained = line(at, pinned) - across @ inverse @ basis
    mean = (across + unexplained @ doubt @ basis.T) @ inverse @ y
    own = kernel(at, at, pinned) / (2 * smoothness) - across @ inverse @ across.T
    return mean, own + unexplained @ doubt @ unexplained.T


def awkward(pinned, size=40, seed=0):
    """Unsorted, tied and nearly tied x, with weights over four decades. The axis is [0, 1]."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.02, 0.98, size)
    t[1], t[3] = t[0], t[2] + 1e-13
    if not pinned:
        t[4], t[5] = 1.0, 0.0
    weights = 10 ** rng.uniform(-2, 2, size)
    y = np.sin(7 * t) + 0.3 * rng.normal(size=size) / np.sqrt(weights)
    ends = {"ends": "pinned", "interval": (0, 1)} if pinned else {}
    return spline.prepare(t, y, weights, noise="plain", **ends), (t, y, weights)


def smoothness_of(weights, roughness, noise):
    return weights.sum() / (128 * roughness**4 * noise**2)
