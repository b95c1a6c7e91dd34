"""Every sampler as an accelerator would run it: under `vmap`, on several devices, in float32."""

import json
import os

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats

from experiments import accelerators
from experiments.calibration_cases import CASES
from hedgerow.cli.clusters import cluster
from hedgerow.inference import InputError, sample, settings
from hedgerow.inference.running.loop import finish
from tests.helpers import long, lowered_for_accelerators, python

SAMPLERS = [
    "boundary, table, weak",
    "boundary, sharp strip, strong",
    "boundary, blurred strip, strong",
    "horseshoe, collapsed, strong",
    "horseshoe, gibbs, strong",
    "horseshoe, soft threshold, weak",
    "horseshoe, poisson, strong",
    "spline, nuts, strong",
    "ksbound, untruncated, strong",
    "ksbound, truncated, weak",
    "texture, series, strong",
]


def narrowest(name):
    return "float64" if name.startswith(("spline", "ksbound, untruncated")) else "float32"


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.long
def test_two_devices_agree_with_plain_chains_in_float64(name):
    plain = finish(CASES[name](0, draws=500)).draws
    how = {"chain_method": "parallel", "dtype": narrowest(name)}
    _, spread, result = finish(CASES[name](0, draws=500, **how))
    assert json.loads(result.attrs["settings"])["devices"] == 2
    for quantity, draws in plain.items():
        both = [x.astype(float) for x in (draws, spread[quantity])]
        errors = [array_stats.mcse(x, chain_axis=0, draw_axis=1, method="mean") for x in both]
        assert abs(both[0].mean() - both[1].mean()) <= 4.5 * np.hypot(*errors), quantity


@pytest.mark.parametrize(
    "name", [x if k in (0, 4, 7, 10) else long(x) for k, x in enumerate(SAMPLERS)]
)
@pytest.mark.slow
def test_the_loop_lowers_for_cuda_and_tpu_with_no_call_to_the_host(name, monkeypatch):
    dtype = narrowest(name)
    with lowered_for_accelerators(
        monkeypatch, lambda text: ("f64>" in text) == (dtype == "float64")
    ):
        finish(CASES[name](0, dtype=dtype))


def test_float32_products_keep_all_their_bits(monkeypatch):
    def model(design):
        numpyro.factor("fit", -((design @ numpyro.sample("x", dist.Normal().expand([3]))) ** 2))

    def check(text):
        products = [line for line in text.splitlines() if "dot_general" in line]
        return bool(products) and all("HIGHEST" in line for line in products)

    with lowered_for_accelerators(monkeypatch, check):
        sample(model, {"design": np.eye(3) + 1}, dtype="float32", progress=False)


def test_float64_is_refused_by_name_on_a_tpu(monkeypatch):
    monkeypatch.setattr(settings, "_backend", "tpu")
    with pytest.raises(InputError, match="A TPU has no float64"):
        sample(lambda: numpyro.sample("x", dist.Normal()), None)


@pytest.mark.slow
def test_local_workers_share_a_gpus_memory(monkeypatch):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with cluster(1, None) as executor:
        assert executor.submit(os.getenv, name).result() == "false"


@pytest.mark.parametrize(("shift", "agrees"), [(0.0, True), (0.5, False), (np.nan, False)])
def test_the_check_of_a_device_tells_a_shifted_posterior(shift, agrees):
    rng = np.random.default_rng(0)
    ours, theirs = (
        [{"means": rng.normal(x, 0.04, 50), "variances": np.ones(50), "min_ess": 625}]
        for x in (shift, 0)
    )
    assert (accelerators.largest_gap(ours, theirs) < accelerators.MOST_ERRORS) == agrees


@pytest.mark.long
def test_the_check_of_a_device_writes_its_table(tmp_path):
    python("-m", "experiments.accelerators", "spline", "--quick", "--out", tmp_path)
    assert (tmp_path / "accelerators.md").read_text("utf-8").count("| spline |") == 4
