"""What the models' figures share."""

from typing import Any

import xarray as xr

# Told apart by colour-blind readers, and in grey.
LINE, BAND, PALE, ALARM = "#B34700", "#56B4E9", "#C2E3F7", "#B2182B"


def headline(result: xr.DataTree, text: str) -> tuple[str, dict[str, Any]]:
    """A figure's title and its style. Neither lets a prior or a failed fit pass for an answer."""
    text = text.replace("$", r"\$")  # Matplotlib ignores parse_math=False while it wraps a title
    text += " (prior only)" * bool(result.attrs["prior_only"])
    if result.attrs["converged"]:
        return text, {"parse_math": True}
    return f"NOT CONVERGED. {text}", {"parse_math": True, "color": ALARM}


def halo(width: float) -> list[Any]:
    """Path effects that keep a line or a text visible on any image."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white")]
