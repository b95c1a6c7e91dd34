"""A small version of `experiments.boundary_coverage`, with weak and with strong signals."""

import numpy as np
import pytest

from experiments.boundary_coverage import trial
from hedgerow.inference.running.loop import finish

pytestmark = pytest.mark.long


@pytest.mark.parametrize(("contrast", "edge"), [(10, "sharp"), (10, "blurred"), (1, "blurred")])
def test_intervals_cover_and_are_not_padded(contrast, edge):
    """A curve has about ten free values, so five images give about 50 independent trials."""
    trials = [finish(trial(contrast, edge, seed)) for seed in range(500, 505)]
    assert np.mean([t["pointwise"] for t in trials]) > 0.85
    assert 0.3 < np.mean([t["pointwise 50%"] for t in trials]) < 0.75
    assert sum(t["band"] for t in trials) >= 3
