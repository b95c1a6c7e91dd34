"""Several fits as one result."""

import json

import pytest
import xarray as xr

from hedgerow.inference import ConvergenceWarning, FitWarning
from hedgerow.inference.results import announce, joint_attributes


def part(sampler, draws, warnings=(), failures=()):
    texts = {"warnings": [*warnings, *failures], "failures": failures, "notes": [], "priors": {}}
    texts["settings"] = {"draws": draws, "seed": draws}
    numbers = {"converged": int(not failures), "max_rhat": 1.0, "min_ess": 9.0, "divergences": 1}
    attrs = {name: json.dumps(x) for name, x in texts.items()} | numbers
    return xr.DataTree(xr.Dataset(attrs=attrs | {"sampler": sampler, "model_text": ""}))


def test_every_frames_sampler_is_named():
    joint = joint_attributes([part("gibbs", 5), part("collapsed", 9)], [0, 1], "Frame")
    assert joint["sampler"] == "collapsed, gibbs"
    assert json.loads(joint["settings"]) == {"draws": 9, "seed": 5}


def test_a_warnings_class_does_not_follow_its_words():
    parts = [part("a", 1, ["Area 'Not converged' is empty."]), part("a", 1, failures=["Stuck."])]
    with pytest.warns(FitWarning) as caught:
        announce(xr.Dataset(attrs=joint_attributes(parts, [0, 1], "Frame")))
    assert [x.category for x in caught] == [FitWarning, ConvergenceWarning]
