"""Speed and memory on whatever device JAX finds.

Each measurement runs in a process of its own, held to one core where the system allows it, except
that `fields`, `many`, `threads` and `release` use all. A model joins by adding a module with
`MEASUREMENTS`, a mapping from names to functions that return rows.
"""

import argparse
import importlib
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

MODELS = {
    name: f"experiments.benchmark_{name}"
    for name in (
        "boundary",
        "fields",
        "horseshoe",
        "spline",
        "ksbound",
        "texture",
        "noise",
        "edits",
        "chains",
        "growth",
        "many",
        "threads",
        "release",
    )
}
_ON_ALL_CORES = ("fields", "many", "threads", "release")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(MODELS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--only", metavar="REGEX", default="", help="the measurements that match")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.models) - set(MODELS):
        parser.error(f"no benchmark for {', '.join(sorted(unknown))}")
    if args.measure:
        _measure(args.models[0], args.measure, args.quick)
        return

    # The parent must not hold an accelerator's memory while its children work.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from .common import markdown

    print(hardware())
    for model in args.models or MODELS:
        for name in importlib.import_module(MODELS[model]).MEASUREMENTS:
            if not re.search(args.only, name):
                continue
            command = [sys.executable, "-m", __spec__.name, model, "--measure", name]
            output = subprocess.check_output(command + ["--quick"] * args.quick, text=True)
            print(f"\n{model}: {name}")
            print(markdown(json.loads(output.splitlines()[-1])), flush=True)


def _measure(model: str, name: str, quick: bool) -> None:
    if hasattr(os, "sched_setaffinity") and model not in _ON_ALL_CORES:  # before JAX starts
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(json.dumps(importlib.import_module(MODELS[model]).MEASUREMENTS[name](quick)))


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"Device: {jax.devices()[0].device_kind}. Host: {processor}. {versions}."


if __name__ == "__main__":
    main()
