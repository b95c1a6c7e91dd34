"""Keep a sampler's progress on disk, so that the same fit goes on to the same draws.

All that the host does between two stretches of sampling is a function of what the stretches gave.
So a journal keeps each stretch's small outputs, and one copy of the latest large state. A later fit
runs its own code from the start, and reads stretches back instead of computing them.
"""

import hashlib
import json
import logging
import re
import time
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from ...formats.output import replacing
from ..errors import InputError
from ..settings import Settings
from ..tracing.numpyro_internals import flatten

INTERVAL = 5.0  # seconds between two writes, at least
_PATIENCE = 30  # times what a write took, before the next
_DRIFT = 1e-10  # of an operand's largest entry
_DAMAGE = (OSError, ValueError, LookupError, EOFError, NotImplementedError, zipfile.BadZipFile)


class Journal:
    """Of one set of chains, whose draws the settings, the kernel and its operands decide.

    Computed operands differ in their last digits with the number of threads, or the processor. So
    they are compared with the stored ones, and are no part of the name by which a journal is found.
    The mass matrix at the `start` differs more, and is taken from the journal. Entries and states
    are dictionaries, lists and arrays.
    """

    def __init__(self, settings: Settings, kernel: Any, start: np.ndarray) -> None:
        self._unread: list[Any] = []
        self._unwritten: list[Any] = []
        self._state, self._starts, self._count, self.start = None, [], 0, start
        self._due = time.monotonic() + INTERVAL
        self._folder = Path(settings.checkpoint) if settings.checkpoint else None
        if self._folder:
            self._operands = [np.asarray(x) for x in flatten(kernel)[0]]
            kind = f"hedgerow-{_digest(settings, kernel)}"
            heads = self._folder.glob(f"{kind}-*-head.npz")
            if not any(self._open(x.name.removesuffix("-head.npz")) for x in heads):
                self._name = f"{kind}-{uuid.uuid4().hex[:8]}"

    @property
    def tunes_next(self) -> bool:
        """Whether the next stretch to be replayed is one of warm-up."""
        return bool(self._unread[0]["request"][1])

    @property
    def replaying(self) -> bool:
        return bool(self._unread)

    def recall(self, request: Any) -> tuple[Any, Any]:
        """The next stretch's entry; and, if it is the last one, the state after it."""
        entry = self._unread.pop(0)
        if not np.array_equal(entry["request"], request):
            self._refuse()
        return entry, None if self._unread else self._state

    def add(self, request: Any, entry: dict[str, Any], state: Callable[[], Any]) -> None:
        if self._folder:
            self._unwritten.append(entry | {"request": np.array(request)})
            if time.monotonic() >= self._due:
                self.write(state)

    def write(self, state: Callable[[], Any]) -> None:
        """The head is replaced last, so a kill at any moment leaves a whole journal."""
        if self.replaying:
            self._refuse()
        if not (self._folder and self._unwritten):
            return
        started, starts = time.monotonic(), [*self._starts, self._count]
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not self._starts:
                _store(self._path("given"), {"operands": self._operands, "start": self.start})
            _store(self._path(self._count), self._unwritten)
            _store(self._path("head"), {"starts": np.array(starts), "state": state()})
        except OSError as error:
            text = "Cannot keep a checkpoint in %s: %s. Sampling goes on without it."
            logging.getLogger("hedgerow").warning(text, self._folder, error.strerror)
            self._folder = None
        self._starts, self._count, self._unwritten = starts, self._count + len(self._unwritten), []
        self._due = time.monotonic() + max(INTERVAL, _PATIENCE * (time.monotonic() - started))

    def _path(self, part: object) -> Path:
        return Path(self._folder or "", f"{self._name}-{part}.npz")

    def _open(self, name: str) -> bool:
        """Take up the journal of that name, if it is whole and was kept for these operands."""
        self._name = name
        try:
            given = _fetch(self._path("given"))
            if not all(map(_alike, given["operands"], self._operands)):
                return False
            head = _fetch(self._path("head"))
            entries = [entry for start in head["starts"] for entry in _fetch(self._path(start))]
        except _DAMAGE:
            return False
        self._unread, self._count, self.start = entries, len(entries), given["start"]
        self._state, self._starts = head["state"], head["starts"].tolist()
        return True

    def _refuse(self) -> NoReturn:
        self._path("head").unlink(missing_ok=True)
        raise InputError(
            f"The checkpoint in {self._folder} does not match this run, as can happen on another "
            "machine. It has been dropped: run the fit again."
        )


def _digest(settings: Settings, kernel: Any) -> str:
    chosen = replace(settings, checkpoint=None, progress=False, max_seconds=1.0)
    versions = [metadata.version(x) for x in ("hedgerow", "jax", "blackjax")]
    leaves, structure = flatten(kernel)
    code = re.sub(r" at 0x\w+", "", repr(structure))  # without addresses, which differ by process
    shapes = [(x.shape, x.dtype.name) for x in leaves]
    return hashlib.sha256(repr((chosen, versions, code, shapes)).encode()).hexdigest()[:24]


def _alike(old: np.ndarray, new: np.ndarray) -> bool:
    if new.dtype.kind != "f":
        return np.array_equal(old, new)
    size = np.abs(new[np.isfinite(new)]).max(initial=0)
    return np.allclose(old, new, 0, max(_DRIFT, 2 * np.finfo(new.dtype).eps) * size, equal_nan=True)


def _store(path: Path, tree: Any) -> None:
    leaves, structure = jax.tree.flatten(tree)
    with replacing(path) as file:
        np.savez(file, *leaves, outline=json.dumps(structure.unflatten(range(len(leaves)))))


def _fetch(path: Path) -> Any:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return jax.tree.map(lambda k: arrays[f"arr_{k}"], json.loads(arrays["outline"].item()))
