"""What every model's command does: fit, write the common files, and report."""

import argparse
import glob
import json
import shlex
import shutil
import sys
import textwrap
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import Any, NamedTuple

from ..formats import hdf5
from ..formats.errors import FormatError
from ..formats.folders import CHECKPOINT, check_folder, claimed, default_folder, digest, staged
from ..formats.output import write_json
from .model_file import load_model
from .options import UsageError, as_flags
from .priors import parse_priors

BAD_INPUT, NOT_CONVERGED = 2, 3

Work = Generator[Any, Any, int]  # the steps of a command, which return its exit status

_SETTINGS = ("seed", "chains", "warmup", "draws", "max_seconds", "max_draws", "target_accept")
# These pick the data within a file, or the model, so each choice gets a default folder of its own.
_PICKING = ("x", "y", "column", "response", "sheet", "channel", "dataset", "frame", "frames")
_PICKING += ("model_file", "by", "surface", "period")


class Answers(NamedTuple):
    """A model's own part of the report, and of `summary.json`."""

    lines: list[str]
    fields: dict[str, Any]


class Destination(NamedTuple):
    """Where the results go. `files` are the model's own."""

    out: Path | None
    name: str
    owner: dict[str, Any]
    files: Sequence[str]

    def folder(self) -> Path:
        folder = self.out or default_folder(self.name, self.owner)
        check_folder(folder, ["fit.nc", "figure.png", "summary.json", *self.files], self.owner)
        return folder


def destination(args: argparse.Namespace, source: Path | None, files: Sequence[str]) -> Destination:
    """Checked, with the settings, before any long work. Without a `source` it is the demo's."""
    given = {name: getattr(args, name, None) for name in _PICKING}
    picked = {name: x for name, x in given.items() if x not in (None, [])}
    picked |= {"x": ",".join(picked["x"])} if isinstance(picked.get("x"), list) else {}
    owner = {"model": args.model, "input": source or "the demo", **picked}
    found = Destination(args.out, source.stem if source else "demo", owner, files)
    found.folder()
    settings(args)
    _keep_compilations()  # now, since `prepare` compiles too
    return found


def settings(args: argparse.Namespace) -> dict[str, Any]:
    from ..inference.settings import Settings

    given = {name: x for name in _SETTINGS if (x := getattr(args, name)) is not None}
    Settings(**given)
    return given


def fit_and_write(
    package: ModuleType,
    data: Any,
    args: argparse.Namespace,
    where: Destination,
    write: Callable[[Path, Any, Any], Answers],
    notes: Sequence[str] = (),
    how: Mapping[str, Any] = MappingProxyType({}),
    asked: Mapping[str, Any] = MappingProxyType({}),
) -> Work:
    """`write(folder, result, summary)` adds the model's own files.

    `how` holds the model's own options for `fit`, and `asked` those for `summarize` and `plot`.
    """
    import matplotlib

    from ..inference import save
    from ..inference.fitting import steps_of
    from ..inference.results import messages, noise_terms, parameters
    from ..inference.settings import for_device

    def answer(scratch: Path) -> Answers:
        answers = write(scratch, result, package.summarize(result, level=args.level, **asked))
        if not args.no_figure:
            figure = package.plot(result, level=args.level, **asked).figure
            figure.savefig(scratch / "figure.png", dpi=200, pil_kwargs={"compress_level": 3})
            sys.modules["matplotlib.pyplot"].close(figure)
        common = {"converged": converged, **verdict, "level": args.level} | noise_terms(result)
        told = {"warnings": warned, "notes": notes, "parameters": parameters(result)}
        write_json(scratch / "summary.json", common | told | answers.fields)
        return answers

    chosen = settings(args)
    if not (args.silent or any(x.partition("=")[0] == "--chains" for x in args.words)):
        chosen = for_device(data, {name: x for name, x in chosen.items() if name != "chains"})
    matplotlib.use("agg")
    with claimed(folder := where.folder(), where.owner):
        result = yield from steps_of(
            package.fit,
            data,
            priors=parse_priors(args.prior),
            progress=not args.quiet if args.progress is None else args.progress,
            checkpoint=folder / CHECKPOINT,
            **chosen,
            **(how if "model" in how else {**how, "model": edited_model(args, package)}),
        )
        result.attrs |= _origin(args, where.owner["input"])
        verdict = {name: result.attrs[name] for name in ("max_rhat", "min_ess", "divergences")}
        converged = bool(result.attrs["converged"])
        notes = [*notes, *(as_flags(x, args) for x in json.loads(result.attrs.get("notes", "[]")))]
        warned = [as_flags(message, args) for message in messages(result)]
        with staged(folder, where.owner) as scratch:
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
        first = "summary.json" if args.no_figure else "figure.png"
        say([f"Results are in {folder}; start with {first}."], sys.stdout)
    if not args.silent:
        say([f"Warning: {message}" for message in warned], sys.stderr)
    return 0 if converged else NOT_CONVERGED


def input_digest(path: Path | slice) -> str:
    """Of the content. A shapefile's lies in its neighbours too, and an HDF5 file's behind links."""
    if isinstance(path, slice):
        return str(path)
    files = hdf5.linked_files(path) if hdf5.is_hdf5(path) else [path]
    if path.suffix.lower() == ".shp":
        files = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    found = []
    for each in files:
        try:
            found.append(digest(each))
        except OSError:
            found.append("unreadable")  # its job says why, if it needs that file
    return " ".join(found)


def _origin(args: argparse.Namespace, source: Path | str) -> dict[str, str]:
    found = {"input": str(source), "command": shlex.join(["hedgerow", *args.words])}
    found |= {"input_digest": input_digest(source)} if isinstance(source, Path) else {}
    return {name: x.encode(errors="backslashreplace").decode() for name, x in found.items()}


def edited_model(args: argparse.Namespace, package: ModuleType) -> Any:
    return load_model(args.model_file, package.__name__) if args.model_file else None


def alone(command: Callable[[argparse.Namespace], Work], args: argparse.Namespace) -> int:
    work = command(args)  # which reads the input, before JAX is imported

    from ..inference.running.loop import finish

    return finish(work)


@contextmanager
def noting(notes: Sequence[str]) -> Iterator[None]:
    """How a file was read may be why its data are refused, so the refusal says that too."""
    try:
        yield
    except ValueError as error:
        vars(error)["reading"] = notes  # JAX adds notes of its own to `__notes__`
        raise


def refusal(error: ValueError, args: argparse.Namespace) -> str | None:
    """The message for bad input, or None if the error is of another kind."""
    message = str(error)
    if not isinstance(error, FormatError | UsageError):
        from ..inference.errors import InputError

        if not isinstance(error, InputError):
            return None
        message = as_flags(message, args)
    return " ".join([message, *getattr(error, "reading", ())])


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

    from ..inference.tracing.compiling import keep_in

    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            keep_in(platformdirs.user_cache_path("hedgerow") / "jax")
