"""The one host loop. It drives many steps at once, and lets the devices serve their problems."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from ..problems import Problem, Scoped, Steps, T
from ..results import Progress
from ..settings import computing_in
from ..tracing.programs import sharing
from .convergence import converge
from .devices import Devices, Seat


class _Task:
    """Steps, with their `place` among those of the `parent` that waits for them."""

    def __init__(self, steps: Any, place: int, parent: "_Task | None", dtype: str | None) -> None:
        self.steps, self.place, self.parent, self.dtype = steps, place, parent, dtype
        self.results: list[Any] | None = None  # if it has asked for a list
        self.left = 0
        self.error: Exception | None = None


class _Loop:
    def __init__(self, batch_size: int | None) -> None:
        self.devices, self.ended = Devices(batch_size), deque[tuple[int, Any]]()
        self.unstarted: list[Iterator[_Task]] = []  # the latest first, so that few fits are open
        self.asking: dict[Seat, _Task] = {}
        self.open: dict[_Task, None] = {}
        self._traces: dict[Hashable, Any] = {}

    def turn(self) -> None:
        if not (self.unstarted and self.devices.has_room(self.asking)):
            for seat in self.devices.serve(self.asking):
                self._resume(self.asking.pop(seat), None)
        elif task := next(self.unstarted[-1], None):
            self._resume(task, task.parent and task.parent.error)
        else:
            self.unstarted.pop()

    def _resume(self, task: _Task, reply: Any) -> None:
        self.open[task] = None
        try:
            with ExitStack() as scope:
                if task.dtype:
                    scope.enter_context(computing_in(task.dtype))
                    scope.enter_context(sharing(self._traces))
                send = task.steps.throw if isinstance(reply, Exception) else task.steps.send
                request = send(reply)
        except StopIteration as stop:
            return self._end(task, stop.value)
        except Exception as error:
            return self._end(task, error)
        if isinstance(request, Seat):
            self.asking[request] = task
        elif isinstance(request, Problem):
            self._resume(_Task(converge(request, self.devices), 0, task, task.dtype), None)
        elif isinstance(request, Scoped):
            self._resume(_Task(request.steps, 0, task, request.dtype), None)
        else:
            task.results, task.left = [None] * len(request), len(request)
            self.unstarted.append(_Task(x, k, task, task.dtype) for k, x in enumerate(request))

    def _end(self, task: _Task, result: Any) -> None:
        del self.open[task]
        if (parent := task.parent) is None:
            return self.ended.append((task.place, result))
        if parent.results is not None:
            parent.results[task.place], parent.left = result, parent.left - 1
            parent.error = parent.error or (result if isinstance(result, Exception) else None)
            if parent.left:
                return None
            result, parent.results, parent.error = parent.error or parent.results, None, None
        self._resume(parent, result)


def run(works: Iterable[Steps[Any]], batch_size: int | None = None) -> Iterator[tuple[int, Any]]:
    """As each ends: its place, and what it returned or raised. They start as there is room."""
    loop = _Loop(batch_size)
    loop.unstarted.append(_Task(steps, k, None, None) for k, steps in enumerate(works))
    Progress.restart()
    try:
        while loop.unstarted or loop.asking:
            loop.turn()
            while loop.ended:
                yield loop.ended.popleft()
    finally:
        loop.devices.pool.shutdown(cancel_futures=True)
        for task in reversed(loop.open):
            task.steps.close()


def finish(steps: Steps[T]) -> T:
    ((_, result),) = run([steps])
    if isinstance(result, Exception):
        raise result
    return result
