"""Check and time all five models on the device that JAX finds, beside two cores of its host.

Every model has a process on the device and one on the CPU. They compile side by side, as far as
there are cores, and are then timed one at a time. A row is written as soon as it is measured.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hedgerow.inference import FitWarning, fit_many
from hedgerow.inference.running import devices
from hedgerow.inference.settings import computing_in, cores
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture

from .benchmark import hardware
from .common import markdown
from .workloads import rings

CASES = {
    "boundary": (boundary, partial(boundary.simulate, "B2", size=50)),
    "horseshoe": (horseshoe, partial(horseshoe.simulate, "signal1", size=24, noise=0.5)),
    "spline": (spline, partial(spline.simulate, "sine")),
    "ksbound": (ksbound, partial(ksbound.simulate, "districts", areas=49, layout="grid")),
    "texture": (texture, partial(texture.simulate, "series")),
}
NARROW = ("boundary", "horseshoe", "texture")  # whose default samplers allow float32
MOST_ERRORS = 5.0
_COMPARED, _ENTRIES, _WIDENED = 4, 50, 16  # data sets; entries of a site; copies of a batch
_COLUMNS = ("model", "run", "first, s", "s a fit", "of that, sampling", "peak GB", "largest gap")

Row = dict[str, Any]


def moments(result: xr.DataTree) -> dict[str, Any]:
    """Of every site, at evenly spaced entries."""
    each = [x.values.reshape(x.shape[0] * x.shape[1], -1) for x in result["posterior"].values()]
    draws = np.concatenate([x[:, :: -(-x.shape[1] // _ENTRIES)] for x in each], 1, dtype=float)
    return {"means": draws.mean(0), "variances": draws.var(0)}


def largest_gap(fits: list[Row], reference: list[Row]) -> float:
    """Between posterior means, in Monte Carlo standard errors."""
    gaps = []
    for pair in zip(fits, reference, strict=False):
        error = np.sqrt(sum(np.array(x["variances"]) / x["min_ess"] for x in pair))
        gap = np.abs(np.subtract(*(x["means"] for x in pair)))
        gaps.append(np.max(gap / (error + 1e-6 * np.abs(pair[1]["means"]) + 1e-300)))
    return float(np.max(gaps))


@contextmanager
def clocked() -> Iterator[Row]:
    """Gives the seconds in all, and those in which some compiled program was running."""
    call, spans, found = jax.stages.Compiled.__call__, [], {}

    def timed(*arguments: Any) -> Any:
        started = time.perf_counter()
        answer = jax.block_until_ready(call(*arguments))
        spans.append((started, time.perf_counter()))
        return answer

    reached = started = time.perf_counter()
    with mock.patch.object(jax.stages.Compiled, "__call__", timed):
        yield found
    found |= {"seconds": time.perf_counter() - started, "compiled": 0.0}
    for start, end in sorted(spans):
        found["compiled"] += max(end - max(start, reached), 0)
        reached = max(reached, end)
    found["peak"] = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")


_stretch: list[Any] = []  # this process's widest program for a batch, with its inputs


def fitted(name: str, count: int, width: int, **options: Any) -> Row:
    """`count` data sets, `width` at a time."""
    warnings.simplefilter("ignore", FitWarning)
    (package, make), call = CASES[name], devices.executable
    datasets = [make(seed=seed)[0] for seed in range(count)]

    def noted(program: Any, *inputs: Any, **how: Any) -> Any:
        if len(inputs) == 4 and len(inputs[2].count) >= (len(_stretch[3].count) if _stretch else 0):
            _stretch[:] = program, *inputs
        return call(program, *inputs, **how)

    with clocked() as found, mock.patch.object(devices, "executable", noted):
        table = fit_many(
            package.fit, datasets, batch_size=width, measure=moments, progress=False, **options
        )
    if not table["status"].isin(["done", "not converged"]).all():
        raise RuntimeError(" ".join(set(table["message"])))
    return found | {"fits": table.to_dict("records")[:_COMPARED], "count": count}


def widened() -> float:
    """What a stretch of sampling costs a fit in a wider batch, as a share of its cost before."""
    (program, *stacked, rows), spent = _stretch, []
    for copies in (1, _WIDENED):
        with computing_in(stacked[2].tuning.step_size.dtype.name):
            inputs = jax.tree.map(lambda x, n=copies: jnp.repeat(x, n, 0), stacked)
            run = devices.executable(program, *jax.block_until_ready(inputs), rows)
            with clocked() as found:
                run(*inputs, rows)
        spent.append(found["compiled"] / copies)
    return spent[1] / spent[0]


def large(side: int, **options: Any) -> Row:
    warnings.simplefilter("ignore", FitWarning)
    data = rings(side)
    with clocked() as found:
        result = horseshoe.fit(data, progress=False, **options)
    return found | {"count": 1, "converged": bool(result.attrs["converged"])}


def _settle(own: list[int] | None) -> None:
    """A new process takes these cores for JAX, or else a share of the device."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if own:
        jax.config.update("jax_platforms", "cpu")
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, np.array(sorted(os.sched_getaffinity(0)))[own].tolist())


def _process(own: list[int] | None = None) -> Callable[..., Any]:
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _settle, (own,))
    return lambda function, *given, **options: pool.submit(function, *given, **options).result()


def _row(name: str, where: str, found: Row, first: Row, reference: Row | None = None) -> Row:
    gap = largest_gap(found["fits"], reference["fits"]) if reference else None
    return {
        "model": name,
        "run": where,
        "first, s": f"{first['seconds']:.0f}",
        "s a fit": f"{found['seconds'] / found['count']:.3g}",
        "of that, sampling": f"{found['compiled'] / found['count']:.3g}",
        "peak GB": f"{found['peak'] / 1e9:.2f}" if found["peak"] else "",
        "largest gap": "" if gap is None else f"{gap:.1f}" + " WRONG" * (not gap < MOST_ERRORS),
    }


def measure(names: list[str], width: int, side: int, draws: int) -> Iterator[Row]:
    host = {x: _process([2 * k % cores(), (2 * k + 1) % cores()]) for k, x in enumerate(names)}
    alone, together = ({x: _process() for x in names} for _ in range(2))
    types = {x: "float32" if x in NARROW else "float64" for x in names}
    frame, brief = _process(), {"warmup": 20, "draws": 8}

    def batch(name: str, **options: Any) -> Row:
        return together[name](fitted, name, width, width, dtype=types[name], **options)

    def compile_batch(name: str) -> Row:
        first = batch(name, **brief)
        together[name](widened)
        return first

    with ThreadPoolExecutor(cores()) as pool:
        batches = {x: pool.submit(compile_batch, x) for x in names}
        singles = {x: pool.submit(alone[x], fitted, x, 1, 1, **brief) for x in names}
        hosts = {x: pool.submit(host[x], fitted, x, _COMPARED, 1, **brief) for x in names}
        whole = pool.submit(frame, large, side, **brief) if side else None

    def small(name: str) -> Iterator[Row]:
        reference = host[name](fitted, name, _COMPARED, 1, draws=draws, seed=1)
        yield _row(name, "two cores, float64", reference, hosts[name].result())
        found = alone[name](fitted, name, 1, 1, draws=draws)
        yield _row(name, "1, float64", found, singles[name].result(), reference)
        found = batch(name, draws=draws)
        yield _row(name, f"{width}, {types[name]}", found, batches[name].result(), reference)
        each = together[name](widened) * found["compiled"] / width
        wide = f"{_WIDENED * width:,}, {types[name]}"
        yield {"model": name, "run": wide, "of that, sampling": f"{each:.3g}"}

    def wide_frame(name: str) -> Iterator[Row]:
        if whole:
            found = frame(large, side, max_seconds=90)
            verdict = "converged" if found["converged"] else "not converged"
            yield _row(name, f"{side:,} × {side:,}, {verdict}", found, whole.result())

    for rows, name in [*((small, x) for x in names), (wide_frame, "horseshoe")]:
        try:
            yield from rows(name)
        except Exception:  # an allocation is short, so the other models are still checked
            traceback.print_exc()
            yield {"model": name, "largest gap": "FAILED"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("experiment-results"))
    args = parser.parse_args()
    if unknown := set(args.models) - set(CASES):
        parser.error(f"no model {', '.join(sorted(unknown))}")
    heading, plain = _process()(hardware), _process()(jax.default_backend) == "cpu"
    names, rows = args.models or list(CASES), []
    width, side = (2, 0) if args.quick or plain else (64, 1023 * ("horseshoe" in names))
    print(heading, flush=True)
    args.out.mkdir(parents=True, exist_ok=True)
    for row in measure(names, width, side, 200 if args.quick else 500):
        rows.append(dict.fromkeys(_COLUMNS, "") | row)
        (args.out / "accelerators.md").write_text(f"{heading}\n\n{markdown(rows)}\n", "utf-8")
        print(markdown(rows) if len(rows) == 1 else markdown(rows).splitlines()[-1], flush=True)
    if any(row["largest gap"].endswith(("WRONG", "FAILED")) for row in rows):
        sys.exit("A fit on this device failed, or differs from that in float64 on the CPU.")


if __name__ == "__main__":
    main()
