"""Simulated fields of blurred sources, and a spot that grows, drawn apart from the model's code."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

PSF = 1.3  # pixels
_FINE = 3


class Sky(NamedTuple):
    """By source: its `places`, `flux`, `width` before the blur, and the least `error` of its flux.

    That error is a matched filter's, which knows the source's place and shape.
    """

    image: np.ndarray
    signal: np.ndarray
    places: np.ndarray
    flux: np.ndarray
    width: np.ndarray
    error: np.ndarray


def sky(
    seed: int,
    widths: tuple[float, float] = (0.0, 0.0),
    strengths: tuple[float, float] = (3.0, 12.0),
    side: int = 96,
    apart: int = 24,
    psf: float = PSF,
) -> Sky:
    """One source for each square of side `apart`, over a background of 100 with noise of 2.

    Extended ones are Gaussians up to twice as long as wide. `strengths` are in standard errors.
    """
    rng = np.random.default_rng(seed)
    places = np.indices([side // apart] * 2).reshape(2, -1).T + 0.5
    places = (places + rng.uniform(-0.2, 0.2, places.shape)) * apart
    at = np.moveaxis((np.indices([side * _FINE] * 2) + 0.5) / _FINE - 0.5, 0, -1)
    signal, image, rows = np.zeros((side, side)), rng.normal(100, 2, (side, side)), []
    for place in places:
        width, turn, long = rng.uniform(*widths), rng.uniform(0, np.pi), rng.uniform(1, 2) ** 0.5
        axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        fine = np.exp(
            -0.5 * (((at - place) @ axes * [long, 1 / long]) ** 2).sum(-1) / (width**2 + 0.03)
        )
        sharp, blurred = (
            x.reshape(side, _FINE, side, _FINE).sum((1, 3)) / fine.sum()
            for x in (fine, ndimage.gaussian_filter(fine, psf * _FINE, mode="constant"))
        )
        place[:] = np.tensordot(fine, at, 2) / fine.sum()  # as it was drawn
        error = 2 / np.linalg.norm(blurred)
        flux = error * np.exp(rng.uniform(*np.log(strengths)))
        signal, image = signal + flux * sharp, image + flux * blurred
        rows.append((flux, width, error))
    return Sky(image, signal, places, *np.transpose(rows))


def growing(seed: int, frames: int = 20, side: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """A stack and its signal. From a quarter of the way, a spot grows to 5 noise sds and widens."""
    rng = np.random.default_rng(seed)
    age = np.maximum(np.linspace(-1 / 3, 1, frames), 0)[:, None, None]
    rows, cols = np.indices((side, side)) - rng.uniform(0.3, 0.7, (2, 1, 1)) * side
    signal = 10 * age * np.exp(-(rows**2 + cols**2) / (2 * (2 + 2 * age) ** 2))
    return signal + rng.normal(100, 2, signal.shape), signal
