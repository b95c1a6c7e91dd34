"""Uneven light: a smooth background, which may brighten the object's contrast with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...noise import CLEAR, Finding, robust_sd
from ...trends import Surface, scattered_background
from .frame import Frame, View

_LEAST_UNEVEN = 0.15  # the background's sd, in noise sds
_LEAST_CONTRAST = 1.0  # in noise sds; below it a gain would do more to the noise than to the object


class Light(NamedTuple):
    """A pixel is `shading + gain · its value under even light`, whose background is `level`.

    coupling: what the gain gains when the background rises by one. It is 1 / level where light
        multiplies the scene, and 0 where it is added.
    """

    surface: Surface
    level: float
    coupling: float = 0.0

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shading and the gain."""
        background = self.surface.at(places.reshape(-1, 2)).reshape(places.shape[:-1])
        gain = np.clip(1 + self.coupling * (background - self.level), 0.4, 2.5)
        return background - gain * self.level, gain

    def evened(self, frame: Frame) -> Frame:
        shading, gain = (x.reshape(frame.values.shape) for x in self.at(frame.positions))
        return replace(frame, values=(frame.values - shading) / gain)

    def stored(self) -> list[Any]:
        return [*(np.asarray(x).tolist() for x in self.surface), self.level, self.coupling]

    @classmethod
    def restored(cls, stored: list[Any]) -> "Light":
        return cls(Surface(np.array(stored[0]), np.array(stored[1]), stored[2]), *stored[3:])


def uneven(frame: Frame, clear: np.ndarray, degree: int = 6) -> Finding | None:
    """From the pixels of that flat mask. Its size is a `Light` without coupling."""
    index = np.flatnonzero(clear & np.isfinite(frame.values.ravel()))
    index = index[:: len(index) // 500_000 | 1]
    values = frame.values.ravel()[index]
    found = scattered_background(frame.positions[index], values, _LEAST_UNEVEN, degree)
    return found and found._replace(size=Light(found.size, float(np.median(values))))


def coupled(light: Light, frame: Frame, cores: Sequence[View]) -> Light:
    """With the level behind the objects, and the coupling that their inner pixels show."""
    pairs = [
        (
            behind := light.surface.at(frame.positions[x.pixel]),
            frame.values.ravel()[x.pixel] - behind,
        )
        for x in cores
        if len(x.pixel) >= 10
    ]
    if not pairs:
        return light
    level = float(np.mean([behind.mean() for behind, _ in pairs]))
    lift = np.concatenate([(behind - behind.mean()) * step.mean() for behind, step in pairs])
    extra = np.concatenate([step - step.mean() for _, step in pairs])
    contrast = np.mean([abs(step.mean()) for _, step in pairs])
    if not (information := lift @ lift) or contrast < _LEAST_CONTRAST * robust_sd(extra):
        return light._replace(level=level)
    found = lift @ extra / information
    error = (robust_sd(extra - found * lift) or 1e-300) / np.sqrt(information)
    # Light multiplies, unless the object shows that it adds, or clearly lies between the two.
    kinds = np.array([0.0, 1 / level] if level > 0 else [0.0])
    nearest = kinds[np.argmin(((kinds - found) / error) ** 2 + 3 * (kinds == 0))]
    between = abs(found - nearest) > error * np.sqrt(-2 * np.log(CLEAR))
    return Light(
        light.surface, level, float(np.clip(found, 0, 2 * kinds[-1]) if between else nearest)
    )
