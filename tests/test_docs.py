"""The code in the README, the manual and the notebooks."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import python

ROOT = Path(__file__).parent.parent
PAGES = [x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if x.stem != "adding"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def examples():
    """The code of each page; and as it was released, where that is no longer its beginning."""
    found = {x.stem: "\n".join(blocks(x, "python")) for x in PAGES if blocks(x, "python")}
    for file in sorted(ROOT.glob("tests/released/manual/*.txt")):
        if not found.get(file.stem, "").startswith(code := file.read_text("utf-8")):
            found[f"{file.stem}, as released"] = code
    return found


@pytest.mark.parametrize("page", examples())
@pytest.mark.slow
def test_the_code_in_the_docs_runs(page, tmp_path):
    strict = "import warnings, hedgerow.inference as i\n"
    strict += "warnings.simplefilter('error', i.ConvergenceWarning)\n"
    python("-c", strict + examples()[page], cwd=tmp_path)


def test_the_commands_in_the_docs_are_understood():
    from hedgerow.cli.command import MODELS, _parser

    lines = [x for page in PAGES for block in blocks(page, "sh") for x in block.splitlines()]
    commands = [x.partition("#")[0].split()[1:] for x in lines if x.startswith("hedgerow ")]
    assert {words[0] for words in commands} >= {*MODELS, "batch", "demo"}
    for words in commands:
        assert _parser().parse_args(words).run


@pytest.mark.slow
def test_a_sixth_model_needs_a_folder_and_a_line(tmp_path):
    page, source = ROOT / "docs" / "adding.md", tmp_path / "hedgerow"
    for folder in ("cli", "formats", "inference", "models"):
        shutil.copytree(ROOT / folder, source / folder)
    (source / "models" / "changepoint").mkdir()
    for block in blocks(page, "python"):
        (source / re.match(r"# (models/\S+)", block)[1]).write_text(block, "utf-8")
    (line,), command = blocks(page, "text"), source / "cli" / "command.py"
    command.write_text(command.read_text().replace("    texture,\n", f"    texture,\n{line}"))

    counts = [9, 12, 8, 11, 10, 13, 9, 10, 2, 1, 3, 0, 2, 2, 1, 3]
    pd.DataFrame({"count": counts}).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"count": counts[4:]}).to_csv(tmp_path / "b.csv", index=False)
    own = os.environ | {"PYTHONPATH": str(tmp_path)}
    for line in blocks(page, "sh")[0].splitlines():
        python("-m", "hedgerow.cli", *line.split()[1:], cwd=tmp_path, env=own)
    assert json.loads((tmp_path / "hedgerow-a/summary.json").read_text())["answers"]["start"] == 8
    assert pd.read_csv(tmp_path / "hedgerow-a/answers.csv")["probability"][8] > 0.9
    assert pd.read_csv(tmp_path / "hedgerow-batch/batch.csv")["start"].tolist() == [8, 4]
    assert (tmp_path / "hedgerow-demo/figure.png").exists()
    code = (
        "from hedgerow.inference import load; from hedgerow.models.changepoint import predict\n"
        "print(float(predict(load('hedgerow-a/fit.nc'))['posterior_predictive/count'].mean()))"
    )
    assert float(python("-c", code, cwd=tmp_path, env=own)) == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
def test_a_notebook_shows_its_figures_and_no_paths(path):
    outputs = [
        x for cell in json.loads(path.read_bytes())["cells"] for x in cell.get("outputs", [])
    ]
    assert sum(bool(x.get("data", {}).pop("image/png", None)) for x in outputs) >= 2
    assert not re.search(r'"error"|Not converged|site-packages|[ "]/\w+/', json.dumps(outputs))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
@pytest.mark.slow
def test_a_notebook_runs(path, tmp_path):
    pytest.importorskip("nbclient")
    copy = shutil.copy(path, tmp_path)
    subprocess.run([sys.executable, ROOT / "notebooks" / "run.py", copy], check=True)
    test_a_notebook_shows_its_figures_and_no_paths(Path(copy))
