"""The entry point."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from typing import Any

from . import batch, boundary, devices, edit, horseshoe, ksbound, spline, texture
from .options import Parser, add_common
from .plain import Plain as Plain  # for a further model's line below
from .running import BAD_INPUT, alone, refusal

# Each has NAME, HELP, add_arguments(parser), run(args), demo(args) and headline(summary).
_COMMANDS: list[Any] = [
    boundary,
    horseshoe,
    spline,
    ksbound,
    texture,
]
MODELS = {command.NAME: command for command in _COMMANDS}

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 if done, 2 for bad input, and 3 if done but not converged."""
    args = argparse.Namespace()
    if argv is None:  # in a process of our own. Imports make many objects, and little garbage.
        gc.set_threshold(50_000, 20, 20)
        atexit.register(gc.freeze)
    try:
        args = _parser().parse_args(argv)
        args.words = [*map(str, sys.argv[1:] if argv is None else argv)]
        return args.run(args)
    except KeyboardInterrupt:
        print("hedgerow: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except ValueError as error:
        if (message := refusal(error, args)) is None:
            raise
        print(f"hedgerow: error: {message}", file=sys.stderr)
        return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="hedgerow",
        description='Bayesian answers to "where?", with honest uncertainty.',
        epilog="Exit status: 0 done; 2 bad input; 3 done but not converged, results written.",
    )
    parser.add_argument("--version", action="version", version=metadata.version("hedgerow"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="fit real data that a package ships")
    demo.add_argument("model", nargs="?", choices=MODELS, default=boundary.NAME)
    demo.set_defaults(run=lambda args: alone(MODELS[args.model].demo, args))
    add_common(demo)
    for name, command in MODELS.items():
        own = commands.add_parser(name, help=command.HELP, description=command.HELP)
        own.set_defaults(run=partial(alone, command.run), model=name)
        command.add_arguments(own)
        add_common(own)
    batch.add_arguments(commands.add_parser("batch", help="run one model on many files"), MODELS)
    edit.add_arguments(commands.add_parser("edit", help="copy a model, to change it"), MODELS)
    commands.add_parser("devices", help=devices.HELP).set_defaults(run=devices.run)
    return parser
