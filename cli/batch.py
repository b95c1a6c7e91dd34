"""`hedgerow batch`: one model's command on many files."""

import argparse
import glob
import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from ..formats import folders, hdf5
from .clusters import cluster
from .model_file import model_path
from .options import Parser, UsageError, add_common, at_least, expanded
from .priors import parse_priors
from .running import BAD_INPUT, NOT_CONVERGED, Work, refusal, say, settings

_FAILED = 1
_OF_THE_BATCH = ("out", "quiet", "run", "workers", "scheduler", "batch_size", "input")


class _ManyFiles(Parser):
    """Turns a model's one input into a list, and remembers its name."""

    def add_argument(self, *names: str, **keywords: Any) -> argparse.Action:
        if not names[0].startswith("-"):
            self.set_defaults(input=names[0])
            keywords |= {"nargs": "+", "metavar": "FILE"}
        return super().add_argument(*names, **keywords)


def add_arguments(parser: argparse.ArgumentParser, models: Mapping[str, Any]) -> None:
    commands = parser.add_subparsers(required=True, metavar="MODEL", parser_class=_ManyFiles)
    for name, command in models.items():
        own = commands.add_parser(name, help=command.HELP, description=command.HELP)
        command.add_arguments(own)
        add_common(own)
        own.set_defaults(run=partial(run, command), model=name, silent=True)
        group = own.add_argument_group("where the fits run")
        where = group.add_mutually_exclusive_group().add_argument
        where("--workers", type=at_least(1), metavar="N", help="start that many local processes")
        where(
            "--scheduler", metavar="ADDRESS", help="of a running Dask cluster that sees the files"
        )
        group.add_argument(
            "--batch-size",
            type=at_least(1),
            metavar="N",
            help="fits that advance together under vmap (default: 64 for each accelerator; "
            "on a CPU or a cluster, chains run in threads)",
        )


def run(command: Any, args: argparse.Namespace) -> int:
    owner = {"model": args.model}
    out = args.out or folders.default_folder("batch", owner)
    folders.check_folder(out, (), owner)
    parse_priors(args.prior)  # a mistake in these would refuse every input in turn
    settings(args)
    if (args.workers or 0) > (most := 4 * (os.cpu_count() or 1)):
        raise UsageError(f"--workers can be at most {most} here: four for each core.")

    from ..inference.batches import jobs, ledger

    with ledger.opened(out.resolve(), owner):
        table, skipped = _fit_all(command, args, out.resolve())
        ledger.write_table(out, table, owner)
    counts = Counter(table["status"])
    if not args.quiet:
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        tally += f"; {skipped} were finished before" * bool(skipped)
        say([f"{tally}. The table is {out / ledger.TABLE}."], sys.stdout)
    statuses = {jobs.REFUSED: BAD_INPUT, jobs.FAILED: _FAILED, jobs.NOT_CONVERGED: NOT_CONVERGED}
    return next((code for status, code in statuses.items() if counts[status]), 0)


def _fit_all(command: Any, args: argparse.Namespace, out: Path) -> tuple[Any, int]:
    """The table, and how many of its fits were finished before."""
    from ..inference.batches import jobs, ledger

    files = {folders.relative(path, out): path for path in expanded(getattr(args, args.input))}
    places = ledger.folders(out, {owner: path.stem for owner, path in files.items()})
    shared = {
        name: expanded(x) if isinstance(x, list) and x and isinstance(x[0], Path) else x
        for name, x in vars(args).items()
        if name not in (args.input, "run")
    }
    options = _fingerprint({name: x for name, x in shared.items() if name not in _OF_THE_BATCH})
    shared |= {"quiet": True, "progress": not (args.workers or args.scheduler or args.quiet)}

    def job(owner: str, path: Path) -> jobs.Job:
        seed = ledger.seed_for(path.name, args.seed)
        own = argparse.Namespace(**shared | {args.input: path, "out": places[owner], "seed": seed})
        work = partial(_work, command.run, command.headline, own, Path.cwd())
        return jobs.Job(
            str(path), work, places[owner], owner, ledger.digest(options, _digest(path))
        )

    rows, skipped = {}, 0
    with cluster(args.workers, args.scheduler) as executor:
        for ended, row, before in jobs.run_jobs(
            map(job, files, files.values()), executor, args.batch_size
        ):
            rows[ended.owner] = {"input": ended.name} | row | {"folder": places[ended.owner].name}
            skipped += before
            if row["status"] != jobs.DONE:
                say([f"{ended.name}: {row['status']}. {row['message']}"], sys.stderr)
            elif not (before or args.quiet):
                warned = ", with warnings" * bool(row["message"])
                say([f"[{len(rows)}/{len(files)}] {ended.name}: done{warned}"], sys.stdout)
    return jobs.as_table([rows[owner] for owner in files]), skipped


def _work(
    fit: Callable[..., Work],
    headline: Callable[..., Any],
    args: argparse.Namespace,
    directory: Path,
) -> Generator[Any, Any, dict[str, Any]]:
    from ..inference import InputError
    from ..inference.batches.jobs import verdict_row

    os.chdir(directory)  # a cluster's worker starts elsewhere
    try:
        yield from fit(args)
    except ValueError as error:
        if (message := refusal(error, args)) is None:
            raise
        raise InputError(message) from error
    summary = json.loads((args.out / "summary.json").read_text("utf-8"))
    row = verdict_row(summary, summary["warnings"])
    return {"status": row["status"]} | headline(summary) | row | {"seed": args.seed}


def _digest(path: Path | slice) -> str:
    """Of the content. A shapefile's lies in its neighbours too, and an HDF5 file's behind links."""
    if isinstance(path, slice):
        return str(path)
    files = hdf5.linked_files(path) if hdf5.is_hdf5(path) else [path]
    if path.suffix.lower() == ".shp":
        files = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    found = []
    for each in files:
        try:
            found.append(folders.digest(each))
        except OSError:
            found.append("unreadable")  # its job says why, if it needs that file
    return " ".join(found)


def _fingerprint(options: dict[str, Any]) -> str:
    program = Path(__file__).parent.parent / "models" / options["model"] / "program.py"
    model = model_path(options["model_file"])[0] if options["model_file"] else program
    return json.dumps(
        [metadata.version("hedgerow"), model, options], default=_digest, sort_keys=True
    )
