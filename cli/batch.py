"""`hedgerow batch`: one model's command on many files."""

import argparse
import glob
import hashlib
import json
import os
import sys
from collections import Counter
from collections.abc import Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from ..formats.errors import FormatError
from ..formats.folders import check_folder
from .clusters import cluster
from .model_file import model_path
from .options import Parser, UsageError, add_common, at_least
from .priors import parse_priors
from .running import BAD_INPUT, NOT_CONVERGED, say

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
        own.set_defaults(run=run, model=name, silent=True)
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
            help="fits that advance together under vmap (default: 1 on a CPU or a cluster, "
            "otherwise 64 for each accelerator)",
        )


def run(args: argparse.Namespace) -> int:
    check_folder(out := (args.out or Path("hedgerow-batch")).resolve(), ())
    parse_priors(args.prior)  # a mistake in it would refuse every input in turn

    from ..inference import jobs, ledger

    # Relative to the results, so that both can be moved together.
    files = {os.path.relpath(path.resolve(), out): path for path in getattr(args, args.input)}
    folders = ledger.folders(out, {owner: path.stem for owner, path in files.items()})
    shared = {name: x for name, x in vars(args).items() if name != args.input}
    options = _fingerprint({name: x for name, x in shared.items() if name not in _OF_THE_BATCH})

    def job(owner: str, path: Path) -> jobs.Job:
        own = {
            args.input: path,
            "out": folders[owner],
            "seed": ledger.seed_for(path.name, args.seed),
        }
        work = partial(_work, argparse.Namespace(**shared | own | {"quiet": True}), Path.cwd())
        return jobs.Job(
            str(path), work, folders[owner], owner, ledger.digest(options, _digest(path))
        )

    rows, skipped = {}, 0
    with cluster(args.workers, args.scheduler) as executor:
        for ended, row, before in jobs.run_jobs(
            map(job, files, files.values()), executor, args.batch_size
        ):
            rows[ended.owner] = {"input": ended.name} | row | {"folder": folders[ended.owner].name}
            skipped += before
            if row["status"] != jobs.DONE:
                say([f"{ended.name}: {row['status']}. {row['message']}"], sys.stderr)
            elif not (before or args.quiet):
                warned = ", with warnings" * bool(row["message"])
                say([f"[{len(rows)}/{len(files)}] {ended.name}: done{warned}"], sys.stdout)
    table = jobs.as_table([rows[owner] for owner in files])
    ledger.write_table(out, table)
    counts = Counter(table["status"])
    if not args.quiet:
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        tally += f"; {skipped} were finished before" * bool(skipped)
        say([f"{tally}. The table is {args.out or out.name}/batch.csv."], sys.stdout)
    statuses = {jobs.REFUSED: BAD_INPUT, jobs.FAILED: _FAILED, jobs.NOT_CONVERGED: NOT_CONVERGED}
    return next((code for status, code in statuses.items() if counts[status]), 0)


def _work(args: argparse.Namespace, directory: Path) -> dict[str, Any]:
    from ..inference import InputError
    from ..inference.jobs import verdict_row
    from .command import MODELS

    os.chdir(directory)  # a cluster's worker starts elsewhere
    command = MODELS[args.model]
    try:
        command.run(args)
    except (FormatError, UsageError) as error:
        raise InputError(str(error)) from error
    summary = json.loads((args.out / "summary.json").read_text("utf-8"))
    row = verdict_row(summary, summary["warnings"])
    return {"status": row["status"]} | command.headline(summary) | row | {"seed": args.seed}


def _digest(path: Path) -> str:
    """Of the content; a shapefile's lies in its neighbours too."""
    files = (
        path.parent.glob(f"{glob.escape(path.stem)}.*") if path.suffix.lower() == ".shp" else [path]
    )
    found = []
    for each in sorted(files):
        try:
            with each.open("rb") as file:
                found.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError:
            found.append("unreadable")  # its job says why
    return " ".join(found)


def _fingerprint(options: dict[str, Any]) -> str:
    program = Path(__file__).parent.parent / "models" / options["model"] / "program.py"
    model = model_path(options["model_file"])[0] if options["model_file"] else program
    return json.dumps(
        [metadata.version("hedgerow"), model, options], default=_digest, sort_keys=True
    )
