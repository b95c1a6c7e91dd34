import numpy as np
import pytest
import xarray as xr

from hedgerow.models import boundary
from hedgerow.models.boundary.accuracy import errors


@pytest.mark.parametrize(
    ("case", "area", "inside", "outside"),
    [
        ("B1", np.pi * 0.35 * 0.25, (0.5, 0.5), (0.2, 0.4)),
        ("B2", np.pi * 0.35 * 0.25, (0.5, 0.5), (0.2, 0.4)),
        ("B3", 0.25 / np.sqrt(3), (0.5, 0.5), (0.2, 0.4)),
        ("G1", np.pi * 0.35 * 0.25, (4, 1.5), (1, 1)),
        ("G2", np.pi * 0.35 * 0.25, (1, 1.5), (1, 1)),
        ("G3", np.pi * 0.35 * 0.25, (0.42, 1.5), (-0.26, 1)),
        ("G4", np.pi * 0.35 * 0.25, (1.6, np.sqrt(0.6 * 2.25 + 0.4 + 0.24)), (1, 1)),
    ],
)
def test_the_papers_cases(case, area, inside, outside):
    data, truth = boundary.simulate(case, seed=1)
    assert truth["area"] == pytest.approx(area, rel=1e-4)
    assert truth["inside"].mean() == pytest.approx(area, abs=0.003)
    for side, (mean, sd) in ((truth["inside"], inside), (~truth["inside"], outside)):
        values = data.origin.frame.values[side.values]
        assert (values.mean(), values.std()) == pytest.approx(
            (mean, sd), abs=4 * sd / len(values) ** 0.5
        )


def test_b2_is_shifted_and_turned():
    data, truth = boundary.simulate("B2")
    inside = (data.origin.frame.points[truth["inside"].values] - 49.5) / 100
    np.testing.assert_allclose(inside.mean(0), 0.1, atol=0.002)
    down, across = np.linalg.eigh(np.cov(inside.T))[1][:, -1]
    assert np.degrees(np.arctan(down / across)) == pytest.approx(60, abs=1.5)


def circle(col, radius, spacing=1.0):
    angle = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    rim = {"outline_row": radius * np.sin(angle), "outline_col": col + radius * np.cos(angle)}
    return xr.Dataset({name: ("angle", x) for name, x in rim.items()}, attrs={"spacing": spacing})


def test_errors_match_closed_forms():
    nested = errors(circle(0, 2, spacing=0.5), circle(0, 4))
    assert nested == pytest.approx({"lebesgue": 3 * np.pi, "dice": 0.6, "hausdorff": 1}, rel=1e-3)
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    expected = {"lebesgue": 2 * (np.pi - lens), "dice": 1 - lens / np.pi, "hausdorff": 1}
    assert errors(circle(0, 1), circle(1, 1)) == pytest.approx(expected, rel=1e-3)
