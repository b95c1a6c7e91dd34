"""What several test files share."""

import json
import subprocess
import sys
import warnings
from collections import OrderedDict
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import ndimage

from hedgerow.inference import FitWarning, settings
from hedgerow.inference.running import devices
from hedgerow.inference.tracing import compiling
from hedgerow.models import boundary


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_mean(draws, expected, errors=4.5):
    """Within so many Monte Carlo standard errors, entry by entry, for shape (chain, draw, ...)."""
    draws = np.asarray(draws, float)
    error = array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean")
    assert np.all(np.abs(draws.mean((0, 1)) - expected) < errors * error)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws, float) - mean) ** 2, np.square(sd))


def fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return boundary.fit(data, progress=False, **options)


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


def ellipse(shape=(40, 44), center=(19.3, 22.6), axes=(9.0, 12.0), blur=None):
    """Sampled at the pixels' centres, or blurred and averaged over each pixel."""
    fine = 1 if blur is None else 8
    row, col = (np.indices(np.multiply(shape, fine)) + 0.5) / fine - 0.5
    inside = np.hypot((row - center[0]) / axes[0], (col - center[1]) / axes[1]) < 1
    inside = ndimage.gaussian_filter(inside * 1.0, (blur or 0) * fine)
    return inside.reshape(shape[0], fine, shape[1], fine).mean((1, 3))


def noisy(clean, seed=0):
    return clean + np.random.default_rng(seed).normal(size=clean.shape)


def assert_area(summary, truth):
    """Within twice the 95% interval's reach, which is about four standard deviations."""
    assert np.all(np.abs(summary["area"] - truth) < summary["area_upper"] - summary["area_lower"])


@contextmanager
def lowered_for_accelerators(monkeypatch, check=lambda text: True):
    """The first sampling loop within must lower for CUDA and TPU, with no call to the host.

    It is traced with an accelerator's branches, and as one of two problems.
    """

    class Lowered(Exception):
        pass

    def lower(program, *inputs, **options):
        if len(inputs) < 4:  # the chains' start
            return compiled(program, *inputs, **options)
        *stacked, rows = inputs
        pair = jax.tree.map(lambda x: np.concatenate([x, x]), stacked)
        traced = jax.jit(lambda *x: program(*x)).trace(*pair, rows)
        texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "tpu")]
        raise Lowered(all("callback" not in x and "while" in x and check(x) for x in texts))

    compiled = devices.executable
    monkeypatch.setattr(settings, "_backend", "gpu")
    monkeypatch.setattr(compiling, "backend", lambda: "cpu")  # what does run, compiles quickly
    monkeypatch.setattr(compiling, "_executables", OrderedDict())  # and no later test gets it
    monkeypatch.setattr(devices, "executable", lower)
    with pytest.raises(Lowered, match="True"):
        yield
    jax.clear_caches()  # which now hold the accelerator's branches


def groups_served(monkeypatch):
    """Grows by the number of problems in each call under `vmap`, with that call's width."""
    seen, call = [], devices._Group._call

    def noted(group, seats, filler):
        seen.append((sum(map(bool, seats)), len(seats)))
        return call(group, seats, filler)

    monkeypatch.setattr(devices._Group, "_call", noted)
    return seen


def long(*values):
    """A case that CI leaves to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)
