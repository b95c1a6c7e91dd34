"""`hedgerow edit`."""

import importlib
from pathlib import Path

import pytest

from hedgerow.cli.command import MODELS, main
from hedgerow.inference import describe

CASES = {"boundary": "G1", "horseshoe": "signal1", "spline": "sine", "ksbound": "flat"}


@pytest.mark.parametrize("name", MODELS)
def test_the_copy_can_be_imported_and_is_never_replaced(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["edit", name]) == 0
    copy, package = map(importlib.import_module, (f"my_{name}", f"hedgerow.models.{name}"))
    data = package.simulate(CASES.get(name, "series"))[0]
    assert dict(describe(copy.model, data)) == dict(describe(package.model, data))
    Path(f"my_{name}.py").write_text("mine")
    assert main(["edit", name]) == 2
    assert "File exists" in capsys.readouterr().err
    assert Path(f"my_{name}.py").read_text() == "mine"
