"""Fit many data sets, or one under many priors."""

import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from ...formats.folders import check_folder, claimed, staged
from ..errors import FitWarning, InputError
from ..fitting import has_steps, steps_of
from ..problems import Steps
from ..results import messages, noise_terms, parameters
from ..results.storage import save
from ..settings import whole_number
from . import ledger
from .jobs import DONE, Job, Row, as_table, run_jobs, verdict_row

if TYPE_CHECKING:
    import pandas as pd

Measure = Callable[[xr.DataTree], Mapping[str, Any]]


def fit_many(
    fit: Callable[..., xr.DataTree],
    datasets: Mapping[Any, Any] | Sequence[Any],
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    measure: Measure | None = None,
    executor: Executor | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Fit each data set, and return one row for each. One that fails does not stop the others.

    Args:
        fit: a model's `fit`, or `functools.partial(sample, model)`.
        datasets: what `prepare` returned, by name or in a list. A function of no arguments stands
            for the data that it returns; it is called when its turn comes.
        seed: with a data set's name, or its place in the list, gives that fit's seed.
        out: a folder for `NAME/fit.nc` and `batch.csv`. Run again, the batch skips the fits whose
            data, options and model are unchanged. Without it only the rows are kept.
        measure: gives further columns from a result, such as answers from `summarize`.
        executor: any `concurrent.futures.Executor` of processes, such as Dask's
            `client.get_executor()`. Its workers must see `out`, and run one task at a time.
        batch_size: the fits that advance together under `vmap`: by default 64 for each accelerator.
            On a CPU or an executor, the default is none: there each chain has a thread.
        **options: for `fit`. A list as `priors` has one entry for each data set, or any number
            for a single one.

    Returns:
        `input`; `status`, which is "done", "not converged", "refused" or "failed"; `seed`; the
        diagnostics; each scalar site's mean and sd; and in `message` any warnings or the error.

    Example:
        >>> fit_many(spline.fit, {"north": north, "south": south}, out="fits")
    """
    if not callable(fit):
        raise InputError(f"fit_many needs a model's fit, such as spline.fit, not {fit!r}.")
    named, seed = _named(datasets, options), whole_number("seed", seed, 0)
    out = None if out is None else Path(out).absolute()
    code = ledger.digest(*map(_code, (fit, options.get("model"), measure))) if out else ""
    owner = {"model": _name(fit)}
    if batch_size not in (None, 1) and not has_steps(fit):
        text = "Only a model's fit, or sample, or a partial of those can advance together."
        warnings.warn(f"{text} These fits run one by one.", FitWarning, stacklevel=2)

    def jobs(folders: Mapping[str, Path]) -> Iterator[Job]:
        for name in _alike_together(named):
            data, own = named[name]
            own, folder = own | {"seed": ledger.seed_for(name, seed)}, folders.get(name)
            if folder and callable(data):
                data = _loaded(data)  # only its content tells whether it has changed
            work = partial(_fit_one, fit, data, own, folder, measure)
            settings = {key: x for key, x in sorted(own.items()) if key != "model"}
            mark = ledger.digest(code, _content(data), _content(settings)) if folder else ""
            yield Job(name, work, folder, name, mark)

    rows = {}
    with ledger.opened(out, owner) if out else nullcontext():
        folders = ledger.folders(out, {name: name for name in named}) if out else {}
        ended = run_jobs(jobs(folders), executor, batch_size)
        for job, row, _ in tqdm(ended, "fitting", len(named), leave=False, disable=not progress):
            place = {"folder": job.folder.name} if job.folder else {}
            rows[job.name] = {"input": job.name} | row | place
        table = as_table([rows[name] for name in named])
        if out and rows:
            ledger.write_table(out, table, owner)
    if poor := [row for row in rows.values() if row["status"] != DONE]:
        first = f"'{poor[0]['input']}', {poor[0]['status']}: {poor[0]['message']}"
        text = f"{len(poor)} of {len(rows)} fits failed or did not converge. The first is {first}"
        warnings.warn(text, FitWarning, stacklevel=2)
    return table


def _named(datasets: Any, options: dict[str, Any]) -> dict[str, tuple[Any, dict[str, Any]]]:
    if not isinstance(datasets, Mapping | Sequence) or isinstance(datasets, str):
        raise InputError(
            f"datasets must be a list or a mapping from names, not {type(datasets).__name__}."
        )
    items = [*datasets.items()] if isinstance(datasets, Mapping) else [*enumerate(datasets)]
    each = [options] * len(items)
    if isinstance(priors := options.get("priors"), list | tuple):
        if len(items) == 1:
            prefix = f"{items[0][0]}-" * isinstance(datasets, Mapping)
            items = [(f"{prefix}{k}", items[0][1]) for k in range(len(priors))]
        if len(priors) != len(items):
            raise InputError(f"There are {len(priors)} sets of priors for {len(items)} data sets.")
        each = [options | {"priors": own} for own in priors]
    named = {str(name): (data, own) for (name, data), own in zip(items, each, strict=True)}
    if len(named) < len(items):
        raise InputError("Two data sets have names that are the same as text.")
    return named


def _alike_together(named: Mapping[str, tuple[Any, Any]]) -> list[str]:
    """So that the fits in flight have one shape, as far as possible."""
    return sorted(
        named, key=lambda x: [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(named[x][0])]
    )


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


def _content(value: Any) -> bytes:
    return cloudpickle.dumps(value)


def _code(function: Any) -> str:
    """What a notebook defines is pickled whole. Of a module, only the name is: add its text."""
    if isinstance(function, partial):
        return ledger.digest(
            *map(_code, (function.func, *function.args, *function.keywords.values()))
        )
    file = getattr(inspect.getmodule(function), "__file__", None)
    files = [Path(file), Path(file).with_name("program.py")] if file else []
    texts = [x.read_bytes() for x in files if x.is_file() and function.__module__ != "__main__"]
    return ledger.digest(metadata.version("hedgerow"), _content(function), *texts)


def _fit_one(
    fit: Callable[..., Any], data: Any, options: Any, folder: Path | None, measure: Measure | None
) -> Steps[Row]:
    with claimed(folder) if folder else nullcontext():
        if folder:
            check_folder(folder, ["fit.nc"])
        result = yield from steps_of(
            fit, data() if callable(data) else data, progress=False, **options
        )
        if folder:
            with staged(folder) as scratch:
                save(result, scratch / "fit.nc")
    row = verdict_row(result.attrs | noise_terms(result), messages(result))
    row |= {"seed": options["seed"]}
    for name, moments in parameters(result).items():
        row |= {f"{name}_{kind}": x for kind, x in moments.items()}
    return row | {
        name: np.asarray(x).tolist() for name, x in (measure(result) if measure else {}).items()
    }
