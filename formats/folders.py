"""A folder of results, which changes all at once, and where no one else's file is replaced."""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import FormatError
from .output import replacing

# By name, the digests of what hedgerow wrote there; and under `_OWNER`, what it was made from.
MANIFEST, _OWNER = ".hedgerow.json", "."
CHECKPOINT = ".hedgerow-checkpoint"
_DRAFT, _LOCK = ".hedgerow-draft-", ".hedgerow-lock"
_LAST = "summary.json"  # while it is there, the files beside it belong to it

# The `model`; the `input`, as a Path or a name; and what else tells a `variant` from the others.
Owner = Mapping[str, Any]


def default_folder(name: str, owner: Owner) -> Path:
    """`hedgerow-NAME`, with the model and a number after it if that holds other results."""
    usual = f"hedgerow-{name}"
    longer, taken = (
        f"{usual}-{owner['model']}",
        sorted(x for x in os.listdir() if x.startswith(usual)),
    )
    for folder in map(Path, taken):
        if (recorded := _read(folder).get(_OWNER)) and not _differences(folder, recorded, owner):
            return folder
    names = itertools.chain([usual, longer], (f"{longer}-{k}" for k in itertools.count(2)))
    return next(x for x in map(Path, names) if not _read(x))


def check_folder(folder: Path, names: Collection[str], owner: Owner | None = None) -> None:
    """Find out before a long fit that files of these names can be written. Nothing is created."""
    with _writing(folder):
        existing = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
        tempfile.TemporaryFile(dir=existing).close()
        recorded = _read(folder).get(_OWNER)
        if owner and recorded and _own(folder, ()):
            for key in {"model", "input"} & _differences(folder, recorded, owner):
                source = f" for {recorded['input'][-1]}" if "input" in recorded else ""
                raise FormatError(
                    f"{folder} holds the results of another {key}: those of {recorded['model']}"
                    f"{source}. Choose another --out, or remove that folder."
                )
        _own(folder, names)


@contextmanager
def claimed(folder: Path, owner: Owner | None = None) -> Iterator[None]:
    """The folder, for this process alone. If nothing is written, nothing is left."""
    from filelock import FileLock, Timeout

    made = [x for x in (folder, *folder.absolute().parents) if not os.path.lexists(x)]
    lock = FileLock(folder / _LOCK, blocking=False)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise FormatError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None
    try:
        check_folder(folder, (), owner)
        if owner and not _read(folder):
            with _writing(folder):
                _record(folder, {}, owner)
        yield
    finally:
        with suppress(OSError):
            if _read(folder).keys() == {_OWNER} and {*os.listdir(folder)} <= {MANIFEST, _LOCK}:
                (folder / MANIFEST).unlink()
            (folder / _LOCK).unlink()  # filelock tries again if it finds its file unlinked
        lock.release()
        with suppress(OSError):
            for each in made:
                each.rmdir()


@contextmanager
def staged(folder: Path, owner: Owner | None = None) -> Iterator[Path]:
    """Within `claimed`: a scratch folder whose files then replace the results, or none do."""
    with _writing(folder):
        for left in folder.glob(f"{_DRAFT}*"):  # by a run that was killed
            shutil.rmtree(left, ignore_errors=True)
        with tempfile.TemporaryDirectory(None, _DRAFT, folder, True) as scratch:
            yield Path(scratch)
            _publish(Path(scratch), folder, owner)


def retire(folder: Path) -> None:
    """Within `claimed`: move results that no longer hold into `outdated`, where none is lost."""
    with _writing(folder):
        if own := sorted(_own(folder, ()), key=lambda x: x != _LAST):
            (aside := _unused(folder / "outdated")).mkdir()
            _move([(folder / name, aside / name) for name in own])


def set_aside(path: Path, reason: str) -> None:
    with _writing(path.parent):
        path.rename(_unused(path.with_stem(f"{path.stem}-{reason}")))


def listed(folder: Path) -> dict[str, list[str]]:
    """The manifest's digests, by name."""
    return {name: x for name, x in _read(folder).items() if name != _OWNER}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def relative(path: Path, folder: Path) -> str:
    """So that both can be moved together; on another drive, the whole path."""
    try:
        return os.path.relpath(path.resolve(), folder.resolve())
    except ValueError:
        return str(path.resolve())


def _publish(scratch: Path, folder: Path, owner: Owner | None) -> None:
    new = {}
    for path in scratch.iterdir():
        with path.open("ab") as file:
            os.fsync(file.fileno())
        new[path.name] = digest(path)
    old = _own(folder, new)
    for name in (x for x in new if x not in old and os.path.lexists(folder / x)):
        set_aside(folder / name, "damaged")
    # The manifest knows both, so that a kill at any moment leaves no file unknown.
    _record(folder, {n: [x[n] for x in (old, new) if n in x] for n in old | new}, None)
    (earlier := scratch / _DRAFT).mkdir()
    moves = [(folder / x, earlier / x) for x in sorted(old, key=lambda x: x != _LAST)]
    _move(moves + [(scratch / x, folder / x) for x in sorted(new, key=lambda x: x == _LAST)])
    _record(folder, {name: [x] for name, x in new.items()}, owner)


def _move(moves: list[tuple[Path, Path]]) -> None:
    """All or none. On Windows, a file that is open in another program cannot be moved."""
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((target, source))
    except BaseException:
        for target, source in reversed(done):
            os.replace(target, source)
        raise


def _own(folder: Path, wanted: Collection[str]) -> dict[str, str]:
    """The digests of the files that are still as hedgerow wrote them, or are empty.

    No other may be wanted, unless it is too damaged to hold anyone's edits.
    """
    known, found = listed(folder), {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if path.name in known and path.is_file() and not path.is_symlink():
            found[path.name] = digest(path)
            if found[path.name] not in str(known[path.name]) and path.stat().st_size:
                del found[path.name]
    taken = sorted(x for x in wanted if x not in found and os.path.lexists(folder / x))
    if taken := [x for x in taken if not (x in known and _is_damaged(folder / x))]:
        how = "was changed after hedgerow wrote it" if taken[0] in known else "is not hedgerow's"
        more = f" The same goes for {', '.join(taken[1:])}." * bool(taken[1:])
        raise FormatError(
            f"The results would overwrite {folder / taken[0]}, which {how}.{more} Move it away, or "
            "choose another --out."
        )
    return found


def _is_damaged(path: Path) -> bool:
    """By its own checksums, which a stored fit and a PNG have."""
    import h5py
    from PIL import Image

    def read(_: str, node: Any) -> None:
        dict(node.attrs), isinstance(node, h5py.Dataset) and node[()]  # pyright: ignore[reportUnusedExpression]

    try:
        if path.suffix == ".nc":
            with h5py.File(path, "r", locking=False) as file:
                read("", file)
                file.visititems(read)
        elif path.suffix == ".png":
            with Image.open(path) as picture:
                picture.verify()
    except Exception:  # each has many ways to fail
        return path.is_file()
    return False


def _spelt(folder: Path, owner: Owner) -> dict[str, Any]:
    """An input is known again if it has stayed in place, or has moved together with the folder."""
    source = owner.get("input")
    names = (
        [relative(source, folder), str(source.resolve())] if isinstance(source, Path) else [source]
    )
    return json.loads(json.dumps({**owner, **({"input": names} if source else {})}, default=str))


def _differences(folder: Path, recorded: Any, owner: Owner) -> set[str]:
    own = _spelt(folder, owner)
    same = {"input"} if {*own.get("input", ())} & {*recorded.get("input", ())} else set()
    return {key for key in own | recorded if own.get(key) != recorded.get(key)} - same


def _record(folder: Path, digests: dict[str, list[str]], owner: Owner | None) -> None:
    known = _spelt(folder, owner) if owner else _read(folder).get(_OWNER)
    with replacing(folder / MANIFEST) as file:
        file.write(json.dumps(digests | ({_OWNER: known} if known else {})).encode())


def _read(folder: Path) -> dict[str, Any]:
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _unused(path: Path) -> Path:
    others = (path.with_stem(f"{path.stem}-{k}") for k in itertools.count(2))
    return next(x for x in itertools.chain([path], others) if not os.path.lexists(x))


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror or error}"
        if isinstance(error, PermissionError) and error.filename2:
            cause += f". Is {Path(error.filename).name} open in another program? Close it"
        again = " Run the same command again to go on." * os.path.isdir(folder / CHECKPOINT)
        raise FormatError(f"Cannot write results to {folder}: {cause}.{again}") from error
