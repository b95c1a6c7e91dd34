"""Each model's answer follows the data's units, offset and order of rows."""

import numpy as np
import pytest

from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from hedgerow.models.horseshoe.cases import true_signal
from tests.helpers import ellipse, noisy

pytestmark = pytest.mark.long

X = np.linspace(0, 6, 80)
GRID = ksbound.simulate("districts", areas=36, layout="grid", family="gaussian")[0].origin


def answers(package, data):
    result = package.fit(data, progress=False)
    assert result.attrs["converged"]
    return package.summarize(result)


def outline(unit, offset, rows):
    found = answers(boundary, boundary.prepare(unit * noisy(3 * ellipse())[rows] + offset))
    return found["probability"].values[rows], 0.15


def signal(unit, offset, rows):
    image = unit * noisy(true_signal("signal1", 24))[rows] + offset
    found = answers(horseshoe, horseshoe.prepare(image, basis_size=(4, 4)))
    return found["mean"].values[rows] / unit, 0.25


def curve(unit, offset, rows):
    y = unit * noisy(5 * np.sin(X))[rows] + offset
    found = answers(spline, spline.prepare(X[rows] / unit - offset, y))
    return np.stack([found["mean"] - offset, found["sd"]])[:, rows] / unit, 0.01


def risks(unit, offset, rows):
    table = {
        "id": np.arange(36),
        "y": unit * GRID.y + offset,
        "x": GRID.covariates[:, 0] / unit + offset,
    }
    how = {"response": "y", "covariates": ["x"], "edges": GRID.edges, "family": "gaussian"}
    found = answers(ksbound, ksbound.prepare({n: x[rows] for n, x in table.items()}, **how))
    return (found["fitted"].values[rows] - offset) / unit, 0.03


def patch(unit, offset, rows):
    """A pixel depends on its earlier neighbours, so a reversal is only nearly the same model."""
    image = texture.simulate("series", size=80)[1]["image"].values
    found = answers(texture, texture.prepare(unit * image[rows] + offset))
    return found["probability"].values[rows].reshape(-1, 20).mean(1), 0.1


@pytest.mark.parametrize("case", [outline, signal, curve, risks, patch])
def test_other_units_an_offset_and_reversed_rows(case):
    expected, tolerance = case(1.0, 0.0, np.s_[:])
    for unit, offset, rows in (1e-5, 0.3, np.s_[:]), (1e4, -1e7, np.s_[::-1]):
        np.testing.assert_allclose(case(unit, offset, rows)[0], expected, atol=tolerance)
