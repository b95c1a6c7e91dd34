"""Each `program.py` as it was released, in the place of a user's copy."""

import json
from pathlib import Path

import pytest

from hedgerow.cli.command import MODELS, main
from hedgerow.inference import load

RELEASED = Path(__file__).parent.parent / "released"


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_unchanged_copy_gets_the_shipped_models_sampler(name, tmp_path):
    copy = ["--model-file", str(RELEASED / f"{name}.py")]
    for folder, flags in (("shipped", []), ("copy", copy)):
        out = ["--out", str(tmp_path / folder), "--quiet", "--no-figure"]
        assert main(["demo", name, *out, *flags]) == 0
    shipped, own = (load(tmp_path / x / "fit.nc") for x in ("shipped", "copy"))
    assert (shipped.attrs["edited"], own.attrs["edited"]) == (0, 1)
    assert own.attrs["stand_in"] == shipped.attrs["stand_in"]
    assert set(own["posterior"]) == set(shipped["posterior"])
    assert json.loads(own.attrs["warnings"]) == json.loads(shipped.attrs["warnings"])
    assert not (tmp_path / "copy" / "figure.png").exists()
