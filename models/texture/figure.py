"""The picture: the data, where the patch lies, and how the test came out."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..style import LINE, PALE, gallery, halo, headline, is_prior, singly
from .finding.outlines import coverage
from .layout import scene_of
from .maths.windows import bounds
from .report import against, verdict
from .sampler.patch_moves import REGION
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(result: xr.DataTree, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Draw the data with each patch's outline, and return those axes.

    An outline is dotted if the test did not confirm it. Pixels that were left out are blue. A
    volume is cut through its strongest patch. Without `ax`, a new figure also shows each pixel's
    probability, and the test's score among its nulls. A fit of the prior alone shows single draws
    of the data and their patch instead.

    Example:
        >>> plot(result).figure.savefig("patch.pdf")
    """
    import matplotlib.pyplot as plt

    summary, scene = summarize(result, level=level), scene_of(result)
    values = scene["image"].where(scene["observed"] > 0).values
    if is_prior(result):
        axes = gallery(result, ax, "the data, with their patch", (values.ndim > 1) * 1.0)
        drawn = result["prior_predictive/image"], result[f"prior/{REGION}"]
        each: Any = (singly(x, len(axes)) for x in drawn)  # pyright: ignore[reportArgumentType]
        for own, image, region in zip(axes, *each, strict=True):
            plane = (region[0].sum() // 2,) * (image.ndim == 3)
            _data(own, image[plane])
            _outline(own, coverage(region, image.shape)[plane] > 0, "-")
        return axes[0]
    where = ""
    if values.ndim == 3:
        plane = int(
            summary["probability"].where(summary["labels"] == 1).sum(["row", "col"]).values.argmax()
        )
        summary, values, where = summary.isel(z=plane), values[plane], f", in plane {plane}"
    title, style = headline(result, verdict(result, summary) if "scan" in result else "The patch")
    if ax is None:
        series, tall = values.ndim == 1, np.clip(len(values) / values.shape[-1], 0.5, 1.5)
        rows: Any = [["data", "test"], ["map", "test"]] if series else [["data", "map", "test"]]
        figure, axes = plt.subplot_mosaic(
            rows,
            figsize=(13, 4.8 if series else 3.6 * tall + 1.1),
            width_ratios=[3, 1] if series else [1, 1, 0.75],
            layout="constrained",
        )
        figure.suptitle(title, **style)
        _probability(axes["map"], summary)
        _test(axes["test"], result)
        if series:
            axes["map"].sharex(axes["data"])
        ax, title, style = axes["data"], f"Data, with the likeliest outline{where}", {}
    assert ax is not None
    _data(ax, values)
    for number, p_value in zip(summary["object"].values, summary["patch_p_value"], strict=True):
        name = str(number) * (summary.sizes["object"] > 1)
        _outline(
            ax,
            summary["labels"].values == number,
            "-" if p_value <= 1 - level + 1e-12 else ":",
            name,
        )
    ax.set_title(title).set(**style)
    return ax


def _image(ax: "Axes", values: np.ndarray, cmap: Any, limits: Any, label: str) -> None:
    aspect = "equal" if 0.25 < values.shape[0] / values.shape[1] < 4 else "auto"
    drawn = ax.imshow(values, cmap, aspect=aspect, vmin=limits[0], vmax=limits[1])
    ax.figure.colorbar(drawn, ax=ax, shrink=0.85, label=label)
    ax.set(xlabel="column", ylabel="row")


def _data(ax: "Axes", values: np.ndarray) -> None:
    import matplotlib.pyplot as plt

    if values.ndim == 1:
        ax.plot(values, color="0.2", linewidth=0.7)
        ax.set(xlabel="index", ylabel="value", xlim=(-0.5, len(values) - 0.5))
    else:
        greys = plt.get_cmap("gray").with_extremes(bad=PALE)
        _image(ax, values, greys, np.nanquantile(values, [0.002, 0.998]), "pixel value")


def _outline(ax: "Axes", mask: np.ndarray, dashes: str, name: str = "") -> None:
    from contourpy import contour_generator

    if not mask.any():
        return
    line: Any = {"linestyle": dashes, "linewidth": 2, "color": LINE}
    corner = np.argwhere(mask)[0] - 0.5
    if mask.ndim == 1:
        ax.axvspan(*(bounds(mask)[0] - 0.5), fill=False, **line)
        place, frame = (corner[0], 0.93), ax.get_xaxis_transform()
    else:
        curves: Any = contour_generator(z=np.pad(mask, 1)).lines(0.5)
        for curve in curves:
            ax.plot(*(curve - 1).T, path_effects=halo(4), scalex=False, scaley=False, **line)
        place, frame = corner[::-1], ax.transData
    ax.text(*place, s=f" {name}", transform=frame, color=LINE, weight="bold", path_effects=halo(3))


def _probability(ax: "Axes", summary: xr.Dataset) -> None:
    chances = summary["probability"].values
    if chances.ndim == 1:
        ax.fill_between(np.arange(len(chances)), chances, step="mid", color=LINE, linewidth=0)
        ax.set(xlabel="index", ylabel="probability", ylim=(0, 1.03))
    else:
        _image(ax, chances, "magma", (0, 1), "probability")
    ax.set_title(
        "Probability of lying in a patch" + ", if there is one" * (not summary["detected"])
    )


def _test(ax: "Axes", result: xr.DataTree) -> None:
    if "scan" not in result.children:
        ax.set_axis_off()
        return
    test = result["scan"].to_dataset()
    own = test.sel(order=test["strongest_order"])
    ax.hist(own["null"], min(own["null"].size, 30), color="0.6", label=against(test))
    ax.axvline(float(own["score"]), color=LINE, linewidth=2, label="these data")
    ax.set(xlabel="a window's score", ylabel="count", title="The test")
    ax.margins(y=0.25)
    ax.legend(loc="upper center", fontsize="small", framealpha=1)
