"""The design: the direction of imports, the packages' rooms, and the public interface."""

import argparse
import ast
import dataclasses
import graphlib
import importlib
import importlib.util
import inspect
import re
from pathlib import Path

import pytest

from hedgerow.cli.command import MODELS, _parser
from hedgerow.inference.settings import Settings

ROOT = Path(__file__).parent.parent
ROOMS = {
    "model": "program",
    "prepare": "data",
    "simulate": "cases",
    "fit": "sampling",
    "predict": "prediction",
    "summarize": "summary",
    "plot": "figure",
}


def module_name(file):
    return ".".join(("hedgerow", *file.relative_to(ROOT).with_suffix("").parts))


def imported_by(folder):
    return [name for file in (ROOT / folder).rglob("*.py") for name in imports_of(file)]


def imports_of(file):
    """Every name that it imports, in full."""
    package = module_name(file).rpartition(".")[0]
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "others"),
    [
        ("formats", set()),
        ("inference", {"formats"}),
        ("models", {"formats", "inference"}),
        ("cli", {"formats", "inference", "models"}),
    ],
)
def test_imports_run_one_way(folder, others):
    names = [name.split(".") for name in imported_by(folder)]
    assert {x[1] for x in names if x[0] == "hedgerow"} - {folder} == others
    assert not {x[0] for x in names} & {"experiments", "tests"}
    assert any(x[0] in ("jax", "numpyro") for x in names) == (folder != "formats")


@pytest.mark.parametrize("folder", ["cli", "formats", "inference"])
def test_no_two_modules_import_each_other(folder):
    files = {module_name(file): file for file in (ROOT / folder).glob("*.py")}
    needs = {
        name: {x for full in imports_of(file) for x in (full, full.rpartition(".")[0])} & {*files}
        for name, file in files.items()
    }
    assert len([*graphlib.TopologicalSorter(needs).static_order()]) == len(files)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_the_usual_rooms_and_imports_no_other(name):
    package = importlib.import_module(f"hedgerow.models.{name}")
    for function, room in ROOMS.items():
        assert getattr(package, function).__module__ == f"{package.__name__}.{room}"
        assert not (ROOT / "models" / name / f"{function}.py").exists()
    inner = (x.split(".")[2] for x in imported_by(f"models/{name}") if "hedgerow.models." in x)
    assert set(inner) & set(MODELS) == {name}


def public():
    """By full name, all that an `__all__` lists."""
    found = {}
    for folder in ("cli", "formats", "inference", "models"):
        for file in sorted((ROOT / folder).rglob("*.py")):
            if "\n__all__" in file.read_text("utf-8"):
                module = importlib.import_module(module_name(file).removesuffix(".__init__"))
                found |= {f"{module.__name__}.{x}": getattr(module, x) for x in module.__all__}
    return found


def shape(thing):
    """How it is called; of the data that a model reads, the fields."""
    if dataclasses.is_dataclass(thing):
        return f": {', '.join(x.name for x in dataclasses.fields(thing) if x.name != 'origin')}"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f" < {thing.__base__.__name__}"
    built = inspect.isclass(thing) and not issubclass(thing, tuple)
    each = [*inspect.signature(thing.__init__ if built else thing).parameters.values()][built:]
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in each]))


def flags(parser, words):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{words} {name}")
        elif action.dest not in ("help", "version"):
            choices = f" {'|'.join(action.choices)}" if action.choices else ""
            default = f" = {action.default}" * (str(action.default) not in ("None", "False", "[]"))
            name = " ".join(action.option_strings) or action.dest.upper()
            yield f"{words} {name}{choices}{default}"


def interface():
    lines = [name + shape(thing) for name, thing in public().items()]
    lines += [f"option {x.name} = {x.default!r}" for x in dataclasses.fields(Settings)]
    every = list(flags(_parser(), "hedgerow"))
    for line in every:  # a batch takes its model's flags
        if line.split()[1] in MODELS and " --" in line:
            assert line.replace("hedgerow ", "hedgerow batch ") in every
    return lines + [
        x for x in every if x.replace(" batch ", " ") not in every or " batch " not in x
    ]


def test_the_interface_is_the_one_that_was_released():
    """Lines may be added to the file, and optional arguments to a line. Nothing else may change."""
    assert interface() == (ROOT / "tests" / "interface.txt").read_text("utf-8").splitlines()


def test_everything_public_is_documented():
    pages = {x.name: x.read_text("utf-8") for x in (ROOT / "docs").glob("*.md")}
    listed = re.findall(r"^::: (\S+)", pages["reference.md"], re.MULTILINE)
    for name, thing in public().items():
        assert thing.__doc__, name
        assert name.rpartition(".")[0] in listed, name
    for flag in set(re.findall(r" (--[\w-]+)", "\n".join(interface()))):
        assert re.search(rf"{flag}(?![\w-])", pages["command.md"] + pages["files.md"]), flag
