"""One rule for the values that stand for no data."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from hedgerow.inference import InputError
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from hedgerow.models.fills import without_fills
from tests.helpers import ellipse, noisy

RNG = np.random.default_rng(1)
SHAPE = 40, 44


@pytest.mark.parametrize(
    ("marker", "level"),
    [
        *((-1, 40), (-2, 0.7), (-9999, 40), (9999.9, 40), (np.float32(-999.99), 40), (-32768, 40)),
        *((65535, 40), (2**32 - 2, 40), (np.float32(2**32 - 1), 40), (np.finfo("f4").min, 40)),
    ],
)
@pytest.mark.parametrize("where", [np.s_[10:13], np.s_[::9, ::11], np.s_[5:12, 5:12]])
def test_codes_are_left_out_and_counted(marker, level, where):
    values, bad = np.random.default_rng(0).poisson(level, SHAPE) * 1.0, np.zeros(SHAPE, bool)
    bad[where] = True
    if marker in (-1, -2) and where == np.s_[5:12, 5:12]:
        bad[8:] = False  # rare enough to be told from signed noise
    found, (note,) = without_fills(np.where(bad, marker, values), "mask")
    np.testing.assert_array_equal(found, np.where(bad, np.nan, values))
    assert note.startswith(f"{bad.sum()} pixels")


@pytest.mark.parametrize(
    "values",
    [
        np.round(RNG.normal(0, 3, SHAPE)),
        np.clip(np.round(RNG.normal(0, 0.8, SHAPE)), -2, 3),
        RNG.choice([-1, 1], SHAPE),
        RNG.choice([0, 65535], SHAPE),
        RNG.poisson(0.05, SHAPE),
        np.minimum(RNG.normal(60000, 4000, SHAPE), 65535),
        np.minimum(100 + noisy(3e5 * ellipse(axes=(2, 2), blur=1.0)), 65535),
        np.maximum(noisy(20 * ellipse()) - 5, 0),
        ellipse(blur=1.0).round(2),
        ellipse() * (50 + RNG.normal(size=SHAPE)),
        np.array([950, 1020, 999, 987.5, 940]),
        np.array([80.1, 95, 99.9, 91, 88]),
    ],
)
def test_values_that_only_look_like_fills_are_kept(values):
    found, notes = without_fills(values * 1.0, "mask")
    np.testing.assert_array_equal(found, values)
    assert not notes


@pytest.mark.parametrize(("angle", "order", "value"), [(20, 0, 0), (7, 1, 0), (45, 1, 255)])
def test_the_corners_of_a_rotated_image_are_left_out(angle, order, value):
    turn = {"angle": angle, "order": order, "reshape": False}
    image = ndimage.rotate(100 + 5 * noisy(5 * ellipse((64, 64), (31, 33))), cval=value, **turn)
    gone = np.isnan(without_fills(image, "mask")[0])
    np.testing.assert_array_equal(gone, image == value)


def test_every_model_applies_the_rule_unless_told_to_keep():
    image = noisy(10 + 6 * ellipse())
    image[2:5, 30:36] = -9999
    for find in (
        lambda **x: boundary.prepare(image, center=(19, 22), **x).origin.notes,
        lambda **x: horseshoe.prepare(image, **x).origin.notes,
        lambda **x: texture.prepare(image, **x).origin.notes,
        lambda **x: spline.prepare(np.arange(264.0), image[:6].ravel(), **x).origin.notes,
    ):
        assert "hold -9999, which stands for no data" in " ".join(find())
        assert "no data" not in " ".join(find(fill_values="keep"))
    table, edges = pd.DataFrame({"y": [3, 5, -9999, 4, 8, 2], "n": 5}), [(0, 1), (1, 2)]
    data = ksbound.prepare(table, response="y", expected="n", edges=edges)
    assert data.observed.tolist() == [True, True, False, True, True, True]
    with pytest.raises(InputError, match="fill_values"):
        boundary.prepare(image, fill_values="drop")


def test_the_horseshoe_keeps_a_saturated_source():
    image = np.minimum(100 + noisy(3e5 * ellipse(axes=(2, 2), blur=1.0)), 65535).astype("u2")
    assert (image == 65535).sum() > 5
    assert np.all(horseshoe.prepare(image).observed[image == 65535])
