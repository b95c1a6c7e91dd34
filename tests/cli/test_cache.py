"""Compiled programs that one run keeps for the next."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

from hedgerow.inference.tracing import bound, traced
from hedgerow.inference.tracing.shelf import Shelf
from hedgerow.models.spline import program
from hedgerow.models.spline.maths import kalman

SCALE = [2.0]


def scaled(x):
    return SCALE[0] * x


def test_a_users_function_is_named_only_by_what_it_does_now(tmp_path):
    def file(own):
        return Shelf(tmp_path, [])._file(jax.tree.structure(own))

    assert file(bound(scaled)) is None
    assert file(bound(kalman.blend, scaled)) is None
    assert file(bound(kalman.blend, 1)) != file(bound(kalman.blend, True))
    names = []
    for SCALE[0] in 2.0, 3.0, 2.0:
        names.append(file(traced(scaled, at=np.ones(2, "f"))))
    assert names[0] == names[2] != names[1]


_IN_ANOTHER_PROCESS = """
import pathlib, numpyro.distributions as dist
from hedgerow.inference.tracing import bound, compiling
compiling.keep_in(pathlib.Path("kept"))
chance = compiling.executable(bound(dist.Normal.cdf, dist.Normal(3.0, 0.5), 4.0))()
print(dist.Normal.gather_pytree_data_fields()[0], chance)
"""


def test_a_kept_program_reads_a_distribution_alike_in_every_process(tmp_path):
    """NumPyro orders a distribution's parameters by their names' hashes."""
    first, kept = set(), []
    for seed in "01":
        line = [sys.executable, "-c", _IN_ANOTHER_PROCESS]
        env = os.environ | {"PYTHONHASHSEED": seed}
        name, chance = subprocess.check_output(line, cwd=tmp_path, env=env, text=True).split()
        assert float(chance) == pytest.approx(stats.norm.cdf(2))
        first.add(name)
        kept.append({*tmp_path.rglob("*.executable")})
    assert first == {"loc", "scale"}
    assert kept[0] == kept[1] != set()


@pytest.mark.slow
def test_a_later_run_gives_the_same_answer_and_sees_an_edit(tmp_path):
    x = np.linspace(0, 1, 30)
    y = np.sin(5 * x) + np.random.default_rng(0).normal(0, 0.2, 30)
    np.savetxt(tmp_path / "t.csv", np.column_stack([x, y]), delimiter=",")
    env = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    with open(program.__file__, encoding="utf-8") as file:
        source = file.read()

    def edf(prior):
        (tmp_path / "m.py").write_text(source.replace("dist.HalfCauchy(3.0)", prior), "utf-8")
        line = "-m hedgerow.cli spline t.csv --model-file m.py --noise plain --no-figure --out o"
        subprocess.run([sys.executable, *line.split()], cwd=tmp_path, env=env, check=True)
        return json.loads((tmp_path / "o" / "summary.json").read_text())["edf"]

    first = edf("dist.LogNormal(1.0, 0.01)")
    kept = {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*.executable")}
    assert len(kept) > 3
    assert edf("dist.LogNormal(1.0, 0.01)") == first
    assert {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*.executable")} == kept
    for file in [*kept][::2]:
        file.write_bytes(file.read_bytes()[:-9])
    assert edf("dist.LogNormal(2.0, 0.01)") > 2 * first
    assert edf("dist.LogNormal(1.0, 0.01)") == first
