"""Each `program.py` as it was released, in the place of a user's copy."""

from pathlib import Path

import pytest

from hedgerow.cli.command import MODELS, main
from hedgerow.inference import load

RELEASED = Path(__file__).parent.parent / "released"
FAST = {"boundary": "blurred strip", "horseshoe": "gibbs", "spline": "table"}
FAST |= {"ksbound": "truncated", "texture": "none"}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_unchanged_copy_is_fitted_as_an_edit(name, tmp_path):
    flags = ["--model-file", str(RELEASED / f"{name}.py"), "--out", str(tmp_path), "--no-figure"]
    assert main(["demo", name, "--quiet", *flags]) == 0
    result = load(tmp_path / "fit.nc")
    assert result.attrs["edited"]
    assert result.attrs["model_text"] == (RELEASED / f"{name}.py").read_text("utf-8")
    assert FAST[name] in (result.attrs["stand_in"], result.attrs.get("sampler"))
    assert {"summary.json", "figure.png"} & {x.name for x in tmp_path.iterdir()} == {"summary.json"}
