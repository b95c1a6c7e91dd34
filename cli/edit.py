"""`hedgerow edit`: a copy of a model's program, for the user to change."""

import argparse
import re
from collections.abc import Collection
from importlib.util import resolve_name
from pathlib import Path

from .options import UsageError


def add_arguments(parser: argparse.ArgumentParser, models: Collection[str]) -> None:
    parser.add_argument("model", choices=models, metavar="MODEL", help=", ".join(models))
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: my_MODEL.py")
    parser.set_defaults(run=run)


def source(model: str) -> str:
    """With absolute imports, so that it works anywhere."""
    text = (Path(__file__).parent.parent / "models" / model / "program.py").read_text("utf-8")
    package = f"hedgerow.models.{model}"
    return re.sub(r"(?m)(?<=^from )\.[\w.]*", lambda x: resolve_name(x[0], package), text)


def run(args: argparse.Namespace) -> int:
    path = args.out or Path(f"my_{args.model}.py")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(source(args.model))
    except OSError as error:
        raise UsageError(
            f"Cannot write {path}: {error.strerror}. Name another with --out."
        ) from error
    print(
        f"Wrote {path}. Edit it, and fit it with --model-file {path}; or in Python, after "
        f"`import {path.stem}`, with {args.model}.fit(data, model={path.stem}.model)."
    )
    return 0
