"""The package as a whole: its wheel, its imports, its docs and its benchmark."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ("cli", "formats", "inference", "models")


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_holds_every_module_and_works_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for folder in FOLDERS:
        for file in [*(ROOT / folder).rglob("*.py"), ROOT / folder / "py.typed"]:
            assert (site / "hedgerow" / file.relative_to(ROOT)).exists()

    code = (
        "import jax; before = dict(jax.config.values)\n"
        "from hedgerow.models import boundary\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 3)  # raises if the backend has started\n"
        "print(boundary.__file__)"
    )
    assert str(site) in python("-c", code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [("formats", set()), ("inference", set()), ("models", {"inference"})],
)
def test_imports_run_one_way(folder, allowed):
    text = "\n".join(file.read_text() for file in (ROOT / folder).rglob("*.py"))
    imported = set(re.findall(rf"from (?:\.\.+|hedgerow\.)({'|'.join(FOLDERS)})\b", text))
    assert imported == allowed


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{x}.md"
            for x in ("batches", "editing", "horseshoe", "spline", "ksbound", "texture")
        ),
    ],
)
def test_the_code_in_the_docs_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    strict = "import warnings, hedgerow.inference as i\n"
    strict += "warnings.simplefilter('error', i.ConvergenceWarning)\n"
    python("-c", strict + "\n".join(blocks), cwd=tmp_path)


def test_the_benchmark_of_devices_notices_a_wrong_result():
    from experiments.benchmark_devices import largest_gap

    line = ["-m", "experiments.benchmark", "devices", "--only", "spline", "--quick"]
    assert "| yes |" in python(*line, cwd=ROOT)
    right = pd.DataFrame({"status": ["done"], "min_ess": 800.0, "a_mean": 1.0, "a_sd": 2.0})
    assert largest_gap(right.assign(a_mean=1.6), right) == pytest.approx(6)


def test_the_benchmark_runs():
    code = "from experiments.benchmark_boundary import *; print(against_numpyro(quick=True))"
    assert "NumPyro's NUTS" in python("-c", code, cwd=ROOT)
