"""A folder of results, which changes all at once, and where no one else's file is replaced."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import FormatError

MANIFEST = ".hedgerow.json"  # by name, the digests of what hedgerow wrote there
CHECKPOINT = ".hedgerow-checkpoint"
_DRAFT = ".hedgerow-draft-"
_LAST = "summary.json"  # while it is there, the files beside it belong to it


def check_folder(folder: Path, names: Collection[str]) -> None:
    """Find out before a long fit that files of these names can be written. Nothing is created."""
    try:
        existing = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
        tempfile.TemporaryFile(dir=existing).close()
        _own(folder, names)
    except OSError as error:
        raise _unwritable(folder, error) from error


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace the earlier results, once all of them are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left in folder.glob(f"{_DRAFT}*"):  # by a run that was killed
            shutil.rmtree(left, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as scratch:
            yield Path(scratch)
            _publish(Path(scratch), folder)
    except OSError as error:
        raise _unwritable(folder, error) from error


def _publish(scratch: Path, folder: Path) -> None:
    new = {x.name: _digest(x, flush=True) for x in scratch.iterdir()}
    old = _own(folder, new)
    both = {name: [x[name] for x in (old, new) if name in x] for name in sorted(old | new)}
    (scratch / MANIFEST).write_text(json.dumps(both), "utf-8")
    _digest(scratch / MANIFEST, flush=True)
    (scratch / MANIFEST).replace(folder / MANIFEST)
    for name in sorted(
        (old.keys() - new.keys()) | (old.keys() & {_LAST}), key=lambda x: x != _LAST
    ):
        (folder / name).unlink()
    for name in sorted(new, key=lambda x: x == _LAST):
        (scratch / name).replace(folder / name)


def _own(folder: Path, wanted: Collection[str]) -> dict[str, str]:
    """The digests of the files that are still as hedgerow wrote them. No other may be wanted."""
    listed, found = _read(folder / MANIFEST), {}
    # Results from before there were manifests are known by their summary.
    adopted = not listed and {"converged", "max_rhat", "parameters"} <= _read(folder / _LAST).keys()
    for path in folder.iterdir() if folder.is_dir() else ():
        if (
            (path.name in listed or path.name in wanted)
            and path.is_file()
            and not path.is_symlink()
        ):
            digest = _digest(path)
            if adopted or digest in str(listed.get(path.name)) or _is_spoilt(path, listed):
                found[path.name] = digest
    if taken := sorted(x for x in wanted if x not in found and os.path.lexists(folder / x)):
        how = "was changed after hedgerow wrote it" if taken[0] in listed else "is not hedgerow's"
        more = f" The same goes for {', '.join(taken[1:])}." * bool(taken[1:])
        raise FormatError(
            f"The results would overwrite {folder / taken[0]}, which {how}.{more} Move it away, or "
            "choose another --out."
        )
    return found


def _is_spoilt(path: Path, listed: Collection[str]) -> bool:
    """A stored fit that has changed, or a file that was emptied, holds no one's edits."""
    with path.open("rb") as file:
        return path.name in listed and file.read(4) in (b"", b"\x89HDF")


def _read(path: Path) -> dict[str, object]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _digest(path: Path, flush: bool = False) -> str:
    if flush:
        with path.open("ab") as file:
            os.fsync(file.fileno())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _unwritable(folder: Path, error: OSError) -> FormatError:
    kept = " Run the same command again to go on." * os.path.isdir(folder / CHECKPOINT)
    return FormatError(f"Cannot write results to {folder}: {error.strerror or error}.{kept}")
