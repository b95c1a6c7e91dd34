"""What is kept of each draw: the small sites whole, and of the maps, running summaries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....inference.target import Target, Trace, pick
from ..frame import Frame
from ..preparation.background import smoothed
from .recognition import image_site, observation

TOTAL = "sum_of_squares"
THRESHOLD = 0.25  # noise standard deviations
EVENTS = ("above", "below", "positive", "negative")
_SAMPLED = 1000


class Wanted(NamedTuple):
    """`pixels` indexes the flat maps where only some pixels' draws are kept."""

    threshold: Any
    gain: Any
    noise: Any
    observed: Any
    pixels: Any


def sampled_pixels(data: Frame) -> np.ndarray:
    """Half at random, and half spread over the ranks of local brightness, towards the brightest."""
    usable = np.flatnonzero(data.observed)
    square = data.image**2 if data.image.ndim == 1 else smoothed(data.image**2, data.observed, 1.0)
    ranked = usable[np.argsort(-square.flat[usable], kind="stable")]
    bright = ranked[np.geomspace(1, len(ranked), _SAMPLED // 2).astype(int) - 1]
    order = np.concatenate([bright, np.random.default_rng(0).permutation(usable)])
    first = np.sort(np.unique(order, return_index=True)[1])
    return np.sort(np.resize(order[first], min(_SAMPLED, data.image.size - 1)))


class Recorder:
    """stored: the sites to keep draw by draw. maps: those of them that have a value for each pixel.

    With `held_out`, the image's mean and variance are summed too.
    """

    def __init__(self, target: Target, shape: tuple[int, ...], held_out: bool) -> None:
        self._target, self._shape = target, shape
        names = [n for n in target.names("latent", "deterministic") if n != "local_scale"]
        self.maps = [name for name in names if target.sites[name].shape == shape]
        self._has_signal = "signal" in target.sites and target.sites["signal"].shape == shape
        self._has_total = self._has_signal and TOTAL not in target.sites
        self.stored = (*names, *[TOTAL] * self._has_total)
        self._image = image_site(target, shape) if held_out else None
        summed = [*("signal", *EVENTS) * self._has_signal, *("expected", "variance") * held_out]
        summed += ["local_scale"] * ("local_scale" in target.sites)
        self.summed = tuple(f"map {name}" for name in summed)

    def __call__(self, trace: Trace, wanted: Wanted) -> dict[str, Any]:
        sites = pick(trace, self._target.names("latent", "deterministic", "fixed"))
        expected, variance = observation(trace, self._image)
        maps = {"local_scale": sites.get("local_scale"), "expected": expected, "variance": variance}
        if self._has_signal:
            signal = sites["signal"]
            single = "noise" in sites and sites["noise"].size == 1
            noise = sites["noise"] if single else wanted.noise
            cut = wanted.threshold * noise * wanted.gain
            events = signal > cut, signal < -cut, signal > 0, signal < 0
            maps |= {"signal": signal, **dict(zip(EVENTS, events, strict=True))}
            if self._has_total:
                sites[TOTAL] = jnp.sum(jnp.where(wanted.observed, signal, 0) ** 2)
        for name in self.maps:
            kept = sites[name] if wanted.pixels is None else sites[name].ravel()[wanted.pixels]
            sites[name] = kept.astype(jnp.float32)
        found = {name: jnp.broadcast_to(maps[name[4:]], self._shape) for name in self.summed}
        return found | {name: sites[name] for name in self.stored}
