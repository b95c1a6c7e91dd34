"""Write result files."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

# A spreadsheet would run these as formulas. A plain number is safe.
_FORMULA = re.compile(r"(?![+-]?[\d.]+(?:[eE][+-]?\d+)?$)\s*[=+@-]|[\t\r]")


def write_image(path: Path, values: np.ndarray) -> None:
    import tifffile

    tifffile.imwrite(path, values.astype(np.float32), photometric="minisblack")


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Dates are in ISO form, and what is missing is an empty cell. Text is never a formula."""
    import pandas as pd

    flat = {n: x if isinstance(x, pd.Index) else np.ravel(x) for n, x in columns.items()}
    table = pd.DataFrame(flat)
    texts = {str(n): x.map(as_text) for n, x in table.items() if x.dtype.kind == "O"}
    table.assign(**texts).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + cell.replace("\r", " ")  # which would end the row


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    text = json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
