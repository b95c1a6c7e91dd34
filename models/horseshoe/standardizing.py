"""From one frame to its background, its noise and its usable pixels."""

from typing import Any, NamedTuple

import numpy as np

from ...inference.errors import InputError
from . import faults
from .background import Level, flat_level, neighbour_correlation
from .frame import Design
from .radial import ring_level, shadows

LEAST_PIXELS = 9
_LISTED = 5
_CORRELATED, _VERY_CORRELATED = 0.1, 0.3


class Standard(NamedTuple):
    """`correlated` tells whether neighbours' noise clearly is."""

    level: Level
    observed: np.ndarray
    hot: np.ndarray
    correlated: bool
    notes: list[str]
    warnings: list[str]


def usable(values: np.ndarray, notes: list[str]) -> np.ndarray:
    """The pixels that have a value and lie in no blank area."""
    valid = np.isfinite(values)
    if valid.sum() < LEAST_PIXELS:
        raise InputError(
            f"Only {valid.sum()} of the image's {values.size} pixels have a value and are not "
            f"excluded; at least {LEAST_PIXELS} are needed."
        )
    if np.ptp(values[valid]) == 0:
        raise InputError(f"The image is constant: every pixel is {values[valid][0]:g}.")
    if values.ndim == 2 and (blank := faults.blank(values, valid)).any():
        notes.append(f"{blank.sum()} pixels lie in blank areas of one value, and are left out.")
        valid &= ~blank
    return valid


def standardize(values: np.ndarray, design: Design, baseline: Level | None, hot: str) -> Standard:
    notes, warnings = [], []
    valid = usable(values, notes)
    if baseline is not None:
        level = baseline
        if still := np.sum(valid & ~baseline.quiet):
            notes.append(
                f"{still} pixels are missing or constant in the baseline, and are left out."
            )
        valid &= baseline.quiet
        if valid.sum() < LEAST_PIXELS:
            raise InputError("The baseline frames do not vary, so they give no noise to divide by.")
    elif design.basis == "polar" and design.standardized == "auto" and values.ndim == 2:
        dark = shadows(values, valid, design.center)
        if dark.any() and dark.sum() < valid.sum() / 2:
            notes.append(
                f"{dark.sum()} pixels lie in a shadow, such as a beam stop's, and are left out."
            )
            valid &= ~dark
        level = ring_level(values, valid, design.center)
    else:
        level = flat_level(values, valid)
    z = np.where(valid, values - level.background, 0) / np.where(level.sd > 0, level.sd, 1)

    if design.standardized == "none":
        if abs(offset := np.median(values[valid]) / level.sd) > 3:
            warnings.append(
                f"The image is taken as it is, but its median lies {abs(offset):.3g} noise "
                "standard deviations from zero, so its background counts as signal. Use "
                "standardize='auto'."
            )
        level = level._replace(background=np.zeros(()))
    else:
        notes.append(level.note)

    lone, correlated = np.zeros(values.shape, bool), False
    if values.ndim == 2:
        lone = faults.hot(z, valid)
        notes += [_hot_note(lone, z, hot)] if lone.any() else []
        valid = valid & ~lone if hot == "mask" else valid
        quiet = flat_level(z, valid).quiet if baseline is not None else level.quiet
        correlation, pairs = neighbour_correlation(z, quiet & valid)
        correlated = correlation > _CORRELATED + 2 / (pairs + 1) ** 0.5
        if correlated and correlation > _VERY_CORRELATED:
            warnings.append(
                f"Away from the sources, neighbouring pixels correlate at {correlation:.2f}. The "
                "model takes noise as independent, so it may flag faint patches of it: trust the "
                "bright ones, raise the threshold, or bin the image."
            )
    return Standard(level, valid, lone, correlated, notes, warnings)


def _hot_note(lone: np.ndarray, z: np.ndarray, hot: str) -> str:
    places: Any = np.argwhere(lone)[np.argsort(-np.abs(z[lone]))[:_LISTED]]
    listed = ", ".join(f"({row}, {col})" for row, col in places) + ", ..." * bool(
        lone.sum() > _LISTED
    )
    fate = "left out" if hot == "mask" else "kept"
    return f"Hot or dead pixels, far from all their neighbours: {lone.sum()}, {fate}, at {listed}."
