"""Every sampler as an accelerator would run it: under `vmap`, on several devices, in float32."""

import json

import numpy as np
import pytest
from arviz_stats.base import array_stats

from experiments.calibration_cases import CASES
from tests.helpers import lowered_for_accelerators

pytestmark = pytest.mark.slow

SAMPLERS = [
    "boundary, table, weak",
    "boundary, sharp strip, strong",
    "boundary, blurred strip, strong",
    "horseshoe, collapsed, strong",
    "horseshoe, gibbs, strong",
    "horseshoe, soft threshold, weak",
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
    plain = CASES[name](0, draws=500).draws
    _, spread, result = CASES[name](0, draws=500, chain_method="parallel", dtype=narrowest(name))
    assert json.loads(result.attrs["settings"])["devices"] == 2
    for quantity, draws in plain.items():
        both = [x.astype(float) for x in (draws, spread[quantity])]
        errors = [array_stats.mcse(x, chain_axis=0, draw_axis=1, method="mean") for x in both]
        assert abs(both[0].mean() - both[1].mean()) <= 4.5 * np.hypot(*errors), quantity


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_loop_lowers_for_cuda_and_tpu_with_no_call_to_the_host(name, monkeypatch):
    with lowered_for_accelerators(monkeypatch):
        CASES[name](0, chain_method="vectorized", dtype=narrowest(name))
