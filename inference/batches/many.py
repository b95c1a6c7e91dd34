"""Fit many data sets, under many sets of options, and score the fits."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from ...formats.folders import check_folder, claimed, staged
from ..errors import FitWarning, InputError
from ..fitting import has_steps, steps_of
from ..problems import Steps
from ..results import messages, noise_terms, parameters
from ..results.storage import load, save
from ..settings import whole_number
from . import digests, ledger
from .design import Cell, cells, check, split, takes
from .executors import workers_of
from .jobs import BUDGET, DONE, Job, Row, budget_of, run_jobs, verdict_row
from .rehearsal import rehearse
from .table import growing

if TYPE_CHECKING:
    import pandas as pd

Measure = Callable[..., Mapping[str, Any]]


def fit_many(
    fit: Callable[..., xr.DataTree],
    datasets: Mapping[Any, Any] | Sequence[Any],
    *,
    variants: Mapping[Any, Mapping[str, Any]] | None = None,
    factors: Sequence[str] = (),
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    measure: Measure | None = None,
    executor: Executor | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    dry_run: bool = False,
    **options: Any,
) -> "pd.DataFrame":
    """Fit each data set under each variant, for a row each. One that fails stops no other.

    Args:
        fit: a model's `fit`, or `functools.partial(sample, model)`.
        datasets: by name or in a list, what `prepare` returned, or `(data, truth)` as from
            `simulate`. A function of no arguments stands for what it returns; it is called when its
            turn comes.
        variants: by name, options for `fit`, which replace the common ones of the same name.
        factors: columns for the parts of the data sets' names, which are then tuples.
        seed: with a data set's name, or its place in the list, gives the seed of its fits.
        out: a folder for `NAME/fit.nc` and `batch.csv`. Run again, the batch samples only the fits
            whose data, options or model have changed. Without it only the rows are kept.
        measure: gives further columns from `result`, or from `result, truth`, as a model's `score`
            does. With `out`, a new measure scores the stored fits.
        executor: any `concurrent.futures.Executor` of processes, such as Dask's
            `client.get_executor()`. Its workers must see `out`.
        batch_size: the fits that advance together under `vmap`: by default 64 for each accelerator.
            On a CPU or an executor, the default is none: there each chain has a thread.
        dry_run: print the devices, the groups and estimates of the cost, and return the groups.
        **options: for `fit`. A list as `priors` has one entry for each data set, or any number
            for a single one.

    Returns:
        `input`, `variant` and the factors; `status`, which is "done", "not converged", "refused" or
        "failed"; the diagnostics; `seed`; each scalar site's mean and sd; the measure's columns;
        and in `message` any warnings or the error.

    Example:
        >>> fit_many(spline.fit, {"north": north, "south": south}, out="fits")
    """
    if not callable(fit):
        raise InputError(f"fit_many needs a model's fit, such as spline.fit, not {fit!r}.")
    design, seed = cells(datasets, factors, variants, options), whole_number("seed", seed, 0)
    check(fit, design, measure)
    out, owner = None if out is None else Path(out).absolute(), {"model": _name(fit)}
    jobs = partial(_jobs, fit, design, seed, measure)
    if dry_run:
        return _rehearsed(fit, jobs, out, workers_of(executor) if executor else 1, batch_size)
    if batch_size not in (None, 1) and not has_steps(fit):
        text = "Only a model's fit, or sample, or a partial of those can advance together."
        warnings.warn(f"{text} These fits run one by one.", FitWarning, stacklevel=2)

    with (
        ledger.opened(out, owner) if out else nullcontext(),
        growing([x.owner for x in design], out, owner) as table,
    ):
        ended = run_jobs(jobs(out), executor, batch_size)
        for job, row, _ in tqdm(ended, "fitting", len(design), leave=False, disable=not progress):
            table.add(job, row)
    if poor := [row for row in table.rows.values() if row["status"] != DONE]:
        name = " under ".join(f"'{poor[0][x]}'" for x in ("input", "variant") if x in poor[0])
        first = f"{name}, {poor[0]['status']}: {poor[0]['message']}"
        text = f"{len(poor)} of {len(design)} fits failed or did not converge. The first is {first}"
        warnings.warn(text, FitWarning, stacklevel=2)
    return table.frame()


def _jobs(
    fit: Any, design: list[Cell], seed: int, measure: Measure | None, out: Path | None
) -> Iterator[Job]:
    folders = ledger.folders(out, {x.owner: "-".join(x.parts) for x in design}) if out else {}
    functions = {id(x): x for x in (fit, measure, *(x.options.get("model") for x in design))}
    code = {key: digests.code(x) for key, x in functions.items()} if out else {}
    for cell in sorted(design, key=_shapes):
        options = cell.options | {"seed": ledger.seed_for(cell.name, seed)}
        folder = folders.get(cell.owner)
        # Only its content tells whether a data set has changed.
        given = _loaded(cell.given) if folder and callable(cell.given) else cell.given
        work = partial(_fit_one, fit, cell.name, given, options, folder, measure)
        job = Job(cell.name, work, folder, cell.owner, "", budget_of(options), cell.labels)
        if folder:
            data, truth = split(given, measure)
            rest = {name: x for name, x in options.items() if name not in ("model", *BUDGET)}
            made = code[id(fit)], code[id(options.get("model"))], digests.content(data)
            job = job._replace(
                fingerprint=ledger.digest(*made, *map(digests.content, sorted(rest.items()))),
                scoring=ledger.digest(code[id(measure)], digests.content(truth)),
                rescore=measure and partial(_rescored, measure, folder, truth),
            )
        yield job


def _shapes(cell: Cell) -> Any:
    """So that the fits in flight share a compiled program, as far as possible."""
    leaves = jax.tree.leaves(split(cell.given, None)[0])
    return [getattr(leaf, "shape", ()) for leaf in leaves], cell.parts[1:]


def _rehearsed(fit: Any, jobs: Any, out: Path | None, workers: int, width: int | None) -> Any:
    import pandas as pd

    if not has_steps(fit):
        raise InputError("dry_run needs a model's fit, or sample, or a partial of those.")
    found = rehearse(jobs, out, workers, width)
    print(*found.lines, sep="\n")
    rows = [(x.kind, x.variant, len(x.owners)) for x in found.groups]
    table = pd.DataFrame(rows, columns=["data", "variant", "fits"])
    table.attrs.update(found.estimate.items())
    return table


def _loaded(load: Callable[[], Any]) -> Any:
    try:
        return load()
    except Exception:  # it fails again in its job, which records that
        return load


def _name(fit: Any) -> str:
    """Such as `spline.fit`. A user's own functions may be renamed, and so are all one."""
    if isinstance(fit, partial):
        return _name(fit.func)
    found = re.match(r"hedgerow\.models\.(\w+)", getattr(fit, "__module__", None) or "")
    return f"{found[1]}.fit" if found else "a user's function"


def _fit_one(
    fit: Any, name: str, given: Any, options: Any, folder: Path | None, measure: Measure | None
) -> Steps[Row]:
    data, truth = split(given() if callable(given) else given, measure)
    with claimed(folder) if folder else nullcontext():
        if folder:
            check_folder(folder, ["fit.nc"])
        result = yield from steps_of(fit, data, progress=False, **options)
        result.attrs["input"] = name
        if folder:
            with staged(folder) as scratch:
                save(result, scratch / "fit.nc")
    row = verdict_row(result.attrs | noise_terms(result), messages(result))
    row |= {"seed": options["seed"]}
    for site, moments in parameters(result).items():
        row |= {f"{site}_{kind}": x for kind, x in moments.items()}
    return row | ({"scores": partial(_scores, measure, result, truth)} if measure else {})


def _scores(measure: Measure, result: xr.DataTree, truth: tuple[Any, ...]) -> Row:
    found = measure(result, *truth) if takes(measure, 1 + len(truth)) else measure(result)
    if not hasattr(found, "items"):
        raise InputError(f"It must return a mapping of columns, not {type(found).__name__}.")
    return {str(name): np.asarray(x).tolist() for name, x in found.items()}


def _rescored(measure: Measure, folder: Path, truth: tuple[Any, ...]) -> Row:
    return _scores(measure, load(folder / "fit.nc"), truth)
