"""What the experiments share."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from hedgerow.inference import FitWarning
from hedgerow.models import boundary


def quiet_fit(data: Any, **options: Any) -> xr.DataTree:
    """Warnings stay in the result, where the experiments count them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return boundary.fit(data, progress=False, **options)


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """As Markdown, ready for the manual."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), flush=True)
