"""Faint sources beside sep and photutils; pure noise; frames fitted jointly; and the real sky.

The peers get the true point spread function as their matched filter, and estimate the background
and the noise as their manuals show. Each method's detections are pooled over the fields and taken
from the surest down, until as many are false as there are fields. They need the extra `peers`.
"""

import json
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from hedgerow.inference.problems import Steps
from hedgerow.models import horseshoe

from .common import fitted
from .horseshoe_scenes import PSF, Sky, growing, sky
from .study import Study, parser

SKIES = {"points": ((0.0, 0.0), None), "extended": ((2.0, 4.0), None)}
SKIES |= {f"{name}, with psf": (widths, PSF) for name, (widths, _) in SKIES.items()}
SKIES |= {f"{name}, bright": SKIES[name] for name in ("points", "extended")}
NOISES = {"white noise": 0.0, "noise blurred by 0.5": 0.5, "noise blurred by 1": 1.0}
_SHORT: dict[str, Any] = {"chains": 2, "warmup": 40, "draws": 80}
_THRESHOLDS = np.arange(2.5, 6, 0.1)  # of the peers, in their filter's sds
_LEASTS = 1 / (1 + np.geomspace(100, 0.01, len(_THRESHOLDS)))


def _kernel() -> np.ndarray:
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * PSF**2))
    return np.outer(bell, bell) / bell.sum() ** 2


def by_sep(image: np.ndarray) -> list[np.ndarray]:
    import sep  # pyright: ignore[reportMissingImports]

    ground = sep.Background(image)
    how = {"err": ground.rms(), "filter_kernel": _kernel(), "filter_type": "matched", "minarea": 1}
    each = (sep.extract(image - ground.back(), z, **how) for z in _THRESHOLDS)
    return [np.column_stack([x["y"], x["x"]]) for x in each]


def by_photutils(image: np.ndarray) -> list[np.ndarray]:
    from photutils.background import Background2D  # pyright: ignore[reportMissingImports]
    from photutils.segmentation import detect_sources  # pyright: ignore[reportMissingImports]

    ground, kernel = Background2D(image, 48, exclude_percentile=90), _kernel()
    smooth = ndimage.convolve(image - ground.background, kernel, mode="constant")
    sd, found = ground.background_rms * np.linalg.norm(kernel), []
    for z in _THRESHOLDS:
        parts: Any = detect_sources(smooth, z * sd, 1)
        places = ndimage.center_of_mass(smooth, parts.data, parts.labels) if parts else []
        found.append(np.reshape(places, (-1, 2)))
    return found


def near(scene: Sky, places: Any) -> np.ndarray:
    """By detection and source. A second detection of one source counts as nothing."""
    return (
        np.linalg.norm(np.asarray(places)[:, None] - scene.places, axis=-1) < 3 + 1.5 * scene.width
    )


def sky_trial(name: str, seed: int) -> Steps[dict[str, float]]:
    widths, psf = SKIES[name]
    strengths = (12.0, 3000.0) if "bright" in name else (2.5, 12.0)
    scene = sky(seed, widths, strengths, *((96, 24) if psf else (192, 32)))
    result = yield from fitted(
        horseshoe.prepare(scene.image, psf=psf), horseshoe, seed=seed, **_SHORT
    )
    table = horseshoe.sources(result, sign="positive", least=0.01).table
    places, listed = table[["row", "col"]].to_numpy(), table["probability"].to_numpy() >= 0.5
    each = {"hedgerow": [places[table["probability"] >= x] for x in _LEASTS]}
    each |= {"sep": by_sep(scene.image), "photutils": by_photutils(scene.image)}
    row = {"sources": len(scene.flux)}
    for method, cuts in (each | {"listed": [places[listed]]}).items():
        for k, close in enumerate(near(scene, x) for x in cuts):
            row |= {
                f"{method} found {k}": close.any(0).sum(),
                f"{method} false {k}": np.sum(~close.any(1)),
            }
    close, clear = near(scene, places) & listed[:, None], scene.flux > 5 * scene.error
    own, scored = table.iloc[close.argmax(0)], clear & close.any(0)
    for column, truth in ("flux", scene.flux), ("row", scene.places[:, 0]):
        row[column] = np.sum(
            scored & (own[f"{column}_lower"] < truth) & (truth < own[f"{column}_upper"])
        )
    return row | {"clear": clear.sum(), "scored": scored.sum()}


def noise_trial(width: float, seed: int) -> Steps[dict[str, float]]:
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(80, 80)), width)
    result = yield from fitted(horseshoe.prepare(image[8:-8, 8:-8]), horseshoe, seed=seed, **_SHORT)
    return {"any": len(horseshoe.sources(result).table) > 0}


def spot_trial(joint: bool, seed: int) -> Steps[dict[str, float]]:
    """Frames of pure noise mix slowly on their own, so those fits are short and unconverged."""
    (stack, signal), start = growing(seed), time.process_time()
    budget = {} if joint else {"chains": 2, "warmup": 80, "draws": 120, "keep_draws": False}
    result = yield from fitted(
        horseshoe.prepare(stack, joint=joint), horseshoe, seed=seed, **budget
    )
    row = {"CPU seconds": time.process_time() - start, "converged": result.attrs["converged"]}
    row["error"] = horseshoe.score(result, signal)["rmse"]
    if joint and (fluxes := horseshoe.sources(result).fluxes) is not None:
        own, true = fluxes[fluxes["source"] == 1], signal.sum((1, 2))
        row["fluxes covered"] = np.mean((own["flux_lower"] < true) & (true < own["flux_upper"]))
    return row


def hubble_trial(seed: int) -> Steps[dict[str, float]]:
    from skimage.data import hubble_deep_field

    image, start = hubble_deep_field().mean(-1), time.perf_counter()
    row, col = np.random.default_rng([21, seed]).integers(np.subtract(image.shape, 192))
    result = yield from fitted(
        horseshoe.prepare(image[row:, col:][:192, :192]), horseshoe, seed=seed
    )
    found = {"seconds": time.perf_counter() - start, "converged": result.attrs["converged"]}
    found |= {"warnings": len(json.loads(result.attrs["warnings"]))}
    return found | {"sources": np.sum(~horseshoe.sources(result).table["hot"])}


def _found(total: pd.Series, method: str, allowed: int) -> int:
    cuts = [k for k in range(len(_THRESHOLDS)) if total[f"{method} false {k}"] <= allowed]
    return int(max((total[f"{method} found {k}"] for k in cuts), default=0))


def main() -> None:
    study, tables = Study("horseshoe_sources", parser(__doc__, 8).parse_args()), {}
    trials: dict[str, Any] = {name: partial(sky_trial, name) for name in SKIES}
    trials |= {name: partial(noise_trial, width) for name, width in NOISES.items()}
    trials |= {
        "spot, joint": partial(spot_trial, True),
        "spot, separate": partial(spot_trial, False),
    }
    for name, runs in study.run(trials | {"Hubble": hubble_trial}, quick="^white").items():
        total, row = runs.sum(), {"scene": name, "fields": len(runs)}
        if name in SKIES:
            row |= {x: _found(total, x, len(runs)) for x in ("hedgerow", "sep", "photutils")}
            row |= {"sources": int(total["sources"]), "listed": int(total["listed found 0"])}
            row |= {"listed, false": int(total["listed false 0"])}
            row |= {"above 5 se": int(total["clear"]), "of those listed": int(total["scored"])}
            row |= {
                f"{x} covered": round(100 * total[x] / total["scored"]) for x in ("flux", "row")
            }
        elif name in NOISES:
            row["with a source"] = int(total["any"])
        else:
            row |= {str(x): f"{own.min():.3g} to {own.max():.3g}" for x, own in runs.items()}
        tables.setdefault((*row,), []).append(row)
    for rows in tables.values():
        study.report(rows)


if __name__ == "__main__":
    main()
