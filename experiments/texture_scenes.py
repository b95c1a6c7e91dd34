"""Patches of several outlines, in Markov fields and in photographs."""

from typing import Any

import numpy as np

OUTLINES = ("disc", "L", "bar", "rectangle")
PHOTOGRAPHS = ("brick", "grass", "gravel")


def outline(name: str, shape: tuple[int, ...], radius: float, centre: Any, rng: Any) -> np.ndarray:
    """Within 1.8 radii of the centre. A bar is tilted by 15 to 75 degrees."""
    places = (np.indices(shape).T - np.asarray(centre)).T / radius
    if name == "disc":
        return np.sum(places**2, 0) <= 1
    if name == "rectangle":
        return (rng.uniform(0.7, 1.1, len(shape)) >= np.abs(places).T).all(-1).T
    if name == "L":
        turned = (places.T * rng.choice([-1, 1], len(shape))).T
        return (np.abs(places).max(0) <= 1.2) & (turned.min(0) < -0.2)
    angle = np.radians(rng.uniform(15, 75)) * rng.choice([-1, 1])
    along, across = np.tensordot(
        [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], places, 1
    )
    return (np.abs(along) <= 1.75) & (np.abs(across) <= 0.3)


def one(name: str, side: int, rng: Any, axes: int = 2) -> np.ndarray:
    radius = side * rng.uniform(0.13, 0.19)
    centre = rng.uniform(1.8 * radius + 1, side - 1.8 * radius - 1, axes)
    return outline(name, (side,) * axes, radius, centre, rng)


def three(side: int, rng: Any) -> list[np.ndarray]:
    """A disc, an L and a bar, each in its own quarter."""
    quarters = rng.permutation([*np.ndindex(2, 2)]) * side / 2 + side / 4
    return [
        outline(name, (side, side), side * rng.uniform(0.08, 0.11), x + rng.uniform(-6, 6, 2), rng)
        for name, x in zip(OUTLINES[:3], quarters, strict=False)
    ]


def crop(name: str, side: int, rng: Any) -> np.ndarray:
    from skimage import data

    row, col = rng.integers(513 - side, size=2)
    return getattr(data, name)()[row : row + side, col : col + side].astype(float)


def pasted(inner: str, around: str, mask: np.ndarray, rng: Any) -> np.ndarray:
    """With equal brightness and contrast."""
    image, piece = crop(around, len(mask), rng), crop(inner, len(mask), rng)[mask]
    image[mask] = (piece - piece.mean()) / piece.std() * image.std() + image.mean()
    return image
