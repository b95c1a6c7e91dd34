"""Write result files."""

import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FormatError


def check_folder(folder: Path) -> None:
    """Find out before a long fit that its results can be written. Nothing is created."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise FormatError(f"Cannot write results to {folder}: {error.strerror}.") from error


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hedgerow-", dir=folder) as scratch:
            yield Path(scratch)
            for file in Path(scratch).iterdir():
                file.replace(folder / file.name)
    except OSError as error:
        raise FormatError(
            f"Cannot write results to {folder}: {error.strerror or error}."
        ) from error


def write_image(path: Path, values: np.ndarray) -> None:
    import tifffile

    tifffile.imwrite(path, values.astype(np.float32), photometric="minisblack")


def write_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Dates are in ISO form, and what is missing is an empty cell."""
    import pandas as pd

    flat = {n: x if isinstance(x, pd.Index) else np.ravel(x) for n, x in columns.items()}
    pd.DataFrame(flat).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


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
