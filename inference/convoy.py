"""Run several fits as one: their chains advance together, under `vmap` over the data sets.

Each fit keeps its own code and its own warm-up, in a thread of its own. Only one thread runs at a
time, since NumPyro's handlers are global. Whenever a fit asks for more iterations it waits, and
once all are waiting, the requests for the same program are served by one call to the device.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .compiling import executable
from .settings import computing_in

_HOST_BYTES = 4e9  # for a device that does not say how much it has
_HEADROOM = 12  # times a request's inputs and outputs, for what it needs in between
_local = threading.local()
_widths: dict[Hashable, set[int]] = defaultdict(set)  # those compiled, by program


class Request(NamedTuple):
    """`advance(*inputs)` moves all chains of one fit."""

    identity: Hashable
    advance: Callable[..., Any]
    inputs: tuple[Any, ...]
    dtype: str


class _Member(threading.Thread):
    def __init__(self, work: Callable[[], Any], company: int) -> None:
        super().__init__(daemon=True)
        self.work, self.company = work, company
        self.request: Request | None = None
        self.answer: Any = None
        self._may_run, self._has_stopped = threading.Semaphore(0), threading.Semaphore(0)

    def run(self) -> None:
        _local.member = self
        self._may_run.acquire()
        try:
            self.answer = self.work()
        except BaseException as error:
            self.answer = error
        self.request = None
        self._has_stopped.release()

    def resume(self) -> None:
        """Until its next request, or its end."""
        self._may_run.release()
        self._has_stopped.acquire()

    def ask(self, request: Request) -> Any:
        self.request = request
        self._has_stopped.release()
        self._may_run.acquire()
        if isinstance(self.answer, BaseException):
            raise self.answer
        return self.answer


def in_convoy() -> bool:
    return hasattr(_local, "member")


def ask(identity: Hashable, advance: Callable[..., Any], *inputs: Any) -> Any:
    """From within a convoy: `advance(*inputs)`, computed together with the other fits'."""
    dtype = "float64" if jax.config.values["jax_enable_x64"] else "float32"
    return _local.member.ask(Request(identity, advance, inputs, dtype))


def clock() -> float:
    """Seconds, of which each fit in a convoy is charged only its share."""
    return time.monotonic() / (_local.member.company if in_convoy() else 1)


def together(works: Sequence[Callable[[], Any]]) -> list[Any]:
    """Each work's result, or the exception that it raised."""
    members = [_Member(work, len(works)) for work in works]
    for member in members:
        member.start()
    waiting = members
    while waiting:
        for member in waiting:
            member.resume()
        waiting = [member for member in waiting if member.request]
        groups = defaultdict(list)
        for member in waiting:
            groups[_program(member.request)].append(member)
        for program, group in groups.items():
            for member, answer in zip(
                group, _serve(program, [x.request for x in group]), strict=True
            ):
                member.answer = answer
    return [member.answer for member in members]


def _program(request: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(request.inputs)
    return request.identity, request.dtype, structure, tuple((np.shape(x), x.dtype) for x in leaves)


def _serve(program: Hashable, requests: list[Any]) -> list[Any]:
    """A group that has shrunk is padded to a width that is compiled already."""
    devices, answers = min(jax.local_device_count(), len(requests)), []
    try:
        with computing_in(requests[0].dtype):
            if not (wide := [x for x in _widths[program] if x >= len(requests)]):
                most = max(_room() // _bytes(requests[0]), 1)
                wide = [devices * min(math.ceil(len(requests) / devices), most)]
                _widths[program].update(wide)
            for first in range(0, len(requests), width := min(wide)):
                answers += _call(program, requests[first : first + width], width)
    except Exception as error:
        answers += [error] * (len(requests) - len(answers))
    return answers


def _room() -> int:
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _HOST_BYTES))


def _bytes(request: Request) -> int:
    arrays = jax.tree.leaves((request.inputs, jax.eval_shape(request.advance, *request.inputs)))
    return _HEADROOM * sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays)


def _call(program: Hashable, requests: list[Request], width: int) -> list[Any]:
    padded = [x.inputs for x in requests + requests[:1] * (width - len(requests))]
    inputs = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    count = max(n for n in range(1, jax.local_device_count() + 1) if width % n == 0)
    function = spread(jax.vmap(requests[0].advance), count, len(inputs), 0)
    run = executable((program, "convoy", count), function, *inputs)
    found = jax.device_get(run(*inputs))
    return [jax.tree.map(lambda x, i=i: x[i].copy(), found) for i in range(len(requests))]


def spread(function: Callable[..., Any], devices: int, split: int, shared: int) -> Any:
    """Over that many devices, along the leading axis of the first `split` arguments."""
    if devices == 1:
        return function
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(jax.local_devices()[:devices]), ("batch",)),
        in_specs=(*[PartitionSpec("batch")] * split, *[PartitionSpec()] * shared),
        out_specs=PartitionSpec("batch"),
        check_vma=False,  # the check rejects NUTS's while loops
    )
