"""A batch's folder: which input owns which subfolder, and which fits are finished."""

import hashlib
import json
import re
import uuid
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .errors import InputError

RECORD = "record.json"
TABLE = "batch.csv"


def digest(*parts: bytes | str) -> str:
    hashes = (
        hashlib.sha256(x.encode(errors="replace") if isinstance(x, str) else x) for x in parts
    )
    return hashlib.sha256(b"".join(x.digest() for x in hashes)).hexdigest()


def seed_for(name: str, seed: int) -> int:
    return int(digest(name, str(seed))[:12], 16)


def folders(out: Path, stems: Mapping[str, str]) -> dict[str, Path]:
    """By owner. A stem that others have too, now or in an earlier batch, gets a suffix."""
    if (table := out / TABLE).exists() and not (
        table.is_file() and table.read_bytes().startswith(b"input,status,")
    ):
        raise InputError(f"The batch would overwrite {table}, which is not hedgerow's.")
    plain = {
        owner: re.sub(r'[\0-\x1f/\\:*?"<>|]|^\.|[. ]$', "_", x[:100]) or "_"
        for owner, x in stems.items()
    }
    uses, found = Counter(x.casefold() for x in (*plain.values(), TABLE)), {}
    for owner, stem in plain.items():
        usual, suffixed = out / stem, out / f"{stem}-{digest(owner)[:8]}"
        free = uses[stem.casefold()] == 1 and not usual.exists() and not suffixed.exists()
        found[owner] = usual if free or _read(usual).get("owner") == owner else suffixed
    return found


def finished(folder: Path, fingerprint: str) -> dict[str, Any] | None:
    """The row of a fit that was made from just this input, and whose files are all there."""
    record = _read(folder)
    if record.get("fingerprint") != fingerprint:
        return None
    files = {x.name: x.stat().st_size for x in folder.iterdir()}
    return record["row"] if record["files"].items() <= files.items() else None


def claim(folder: Path, owner: str) -> None:
    """Mark the folder as this input's, and its fit as unfinished."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write(folder, {"owner": owner})
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}.") from error


def finish(folder: Path, owner: str, fingerprint: str, row: Mapping[str, Any]) -> None:
    own = (x for x in folder.iterdir() if x.name != RECORD and not x.name.startswith("."))
    files = {x.name: x.stat().st_size for x in own}
    _write(folder, {"owner": owner, "fingerprint": fingerprint, "files": files, "row": row})


def _read(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _write(folder: Path, record: Mapping[str, Any]) -> None:
    _replace_text(folder / RECORD, json.dumps(record, default=lambda x: x.tolist()))


def write_table(out: Path, table: Any) -> None:
    """Names and messages get a leading quote where a spreadsheet would run them."""
    safe = table.replace(r"^(?![+-]?[\d.]+$)(\s*[=+@-]|[\t\r])", r"'\1", regex=True)
    try:
        _replace_text(out / TABLE, safe.to_csv(index=False, lineterminator="\n"))
    except OSError as error:
        raise InputError(f"Cannot write {out / TABLE}: {error.strerror}.") from error


def _replace_text(path: Path, text: str) -> None:
    """Whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_text(text, "utf-8", "backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
