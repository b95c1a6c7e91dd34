"""What every model's command does: fit, write the common files, and report."""

import argparse
import json
import os
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import Any, NamedTuple

from ..formats.folders import CHECKPOINT, check_folder, staged
from ..formats.output import write_json
from .model_file import load_model
from .priors import parse_priors

BAD_INPUT, NOT_CONVERGED = 2, 3


class Answers(NamedTuple):
    """A model's own part of the report, and of `summary.json`."""

    lines: list[str]
    fields: dict[str, Any]


def output_folder(args: argparse.Namespace, name: str, files: Sequence[str]) -> Path:
    """`files` are the model's own."""
    folder = args.out or Path(f"hedgerow-{name}")
    check_folder(folder, ["fit.nc", "figure.png", "summary.json", *files])
    return folder


def fit_and_write(
    package: ModuleType,
    data: Any,
    args: argparse.Namespace,
    folder: Path,
    write: Callable[[Path, Any, Any], Answers],
    notes: Sequence[str] = (),
    how: Mapping[str, Any] = MappingProxyType({}),
    asked: Mapping[str, Any] = MappingProxyType({}),
) -> int:
    """`write(folder, result, summary)` adds the model's own files. Returns the exit status.

    `how` holds the model's own options for `fit`, and `asked` those for `summarize` and `plot`.
    """
    import matplotlib

    from ..inference import FitWarning, save
    from ..inference.results import messages, parameters

    matplotlib.use("agg")
    _keep_compilations()
    if (folder / CHECKPOINT).is_dir() and not args.quiet:
        say(
            ["Found an unfinished run. If nothing has changed, this one goes on from it."],
            sys.stdout,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are printed after the report
        result = package.fit(
            data,
            priors=parse_priors(args.prior),
            model=load_model(args.model_file, package.__name__) if args.model_file else None,
            progress=not args.quiet and sys.stderr.isatty(),
            **{name: getattr(args, name) for name in ("seed", "chains", "warmup", "draws")},
            checkpoint=folder / CHECKPOINT,
            **how,
        )
    verdict = {name: result.attrs[name] for name in ("max_rhat", "min_ess", "divergences")}
    converged = bool(result.attrs["converged"])
    notes = [*notes, *json.loads(result.attrs.get("notes", "[]"))]

    def answer(scratch: Path) -> Answers:
        answers = write(scratch, result, package.summarize(result, level=args.level, **asked))
        figure = package.plot(result, level=args.level, **asked).figure
        figure.savefig(scratch / "figure.png", dpi=200)
        sys.modules["matplotlib.pyplot"].close(figure)
        common = {"converged": converged, **verdict, "level": args.level}
        told = {"warnings": messages(result), "notes": notes, "parameters": parameters(result)}
        write_json(scratch / "summary.json", common | told | answers.fields)
        return answers

    with staged(folder) as scratch:
        save(result, scratch / "fit.nc")
        try:
            answers = answer(scratch)
        except OSError:
            raise
        except Exception as error:  # such as an edited model that lacks a site: keep the draws
            answers = error
            for file in set(scratch.iterdir()) - {scratch / "fit.nc"}:
                file.unlink()
    shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    if isinstance(answers, Exception):
        raise answers

    if not args.quiet:
        health = (
            f"{'Converged' if converged else 'NOT CONVERGED'}: R-hat at most "
            f"{verdict['max_rhat']:.3f}, effective sample size at least {verdict['min_ess']:.0f}, "
            f"{verdict['divergences']} divergences."
        )
        sampled = "sample_stats" in result.children
        say([*answers.lines, *[health] * (sampled or not converged), *notes], sys.stdout)
        say([f"Results are in {folder}; start with figure.png."], sys.stdout)
    if not args.silent:
        say([f"Warning: {message}" for message in messages(result)], sys.stderr)
    return 0 if converged else NOT_CONVERGED


def say(lines: Sequence[str], stream: Any) -> None:
    for line in lines:
        if stream.isatty():
            line = textwrap.fill(line, 100, subsequent_indent="  ", break_long_words=False)
        encoding = stream.encoding or "utf-8"
        print(line.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _keep_compilations() -> None:
    """Let a later run reuse this one's compiled programs, unless the user has set up a cache."""
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("hedgerow") / "jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
