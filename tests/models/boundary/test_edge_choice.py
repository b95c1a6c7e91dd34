"""A sharp edge unless the blur is clear, whatever the contrast."""

import numpy as np
import pytest
from scipy import ndimage

from hedgerow.models import boundary
from hedgerow.models.boundary.preparation import frame, objects
from tests.helpers import assert_area, ellipse, fit, noisy


@pytest.mark.parametrize("contrast", [5, 30, 300])
@pytest.mark.parametrize(("radius", "blur"), [(14, 0.5), (14, 1.5), (14, 3), (5, 1), (5, 2)])
def test_a_bright_blurred_disc_is_blurred(contrast, radius, blur):
    image = noisy(contrast * ellipse((60, 64), (29.3, 32.6), (radius, radius), blur))
    pilot = boundary.prepare(image).origin.pilot
    assert pilot.blur == pytest.approx(blur, rel=0.2, abs=0.3)
    assert pilot.radius.mean() == pytest.approx(radius, abs=0.5)


@pytest.mark.parametrize("contrast", [0.7, 1, 1.5, 3, 300])
def test_a_sharp_object_is_sharp(contrast):
    clean = contrast * ellipse((110, 170), (54.3, 83.6), (30, 50))
    assert {boundary.prepare(noisy(clean, seed)).edge for seed in range(2)} == {"sharp"}


def test_a_faint_object_is_blurred_if_that_is_clear():
    assert boundary.prepare(noisy(ellipse((110, 170), (54, 83), (30, 50), 3.0))).edge == "blurred"


@pytest.mark.slow
@pytest.mark.parametrize("drawn", [False, True])
def test_the_area_of_a_bright_disc(drawn):
    """A mask that was drawn in whole pixels, and then blurred a little, has steps in its edge."""
    disc = {"axes": (12, 12)}
    clean = ndimage.gaussian_filter(ellipse(**disc), 0.5) if drawn else ellipse(**disc, blur=1.5)
    summary = boundary.summarize(fit(boundary.prepare(noisy((300 if drawn else 30) * clean))))
    assert_area(summary, np.pi * 144)
    assert summary["area_upper"] - summary["area_lower"] < 12


def test_a_large_image_is_searched_on_a_lattice_and_fitted_near_its_object(monkeypatch):
    for module in (frame, objects):
        monkeypatch.setattr(module, "ENOUGH_PIXELS", 5000)
    monkeypatch.setattr(objects, "_WIDEST", 40.0)
    row, col = np.indices((300, 400))
    stranger = np.hypot(row - 140, col - 243) < 9
    data = boundary.prepare(noisy(6.0 * ((np.hypot(row - 140, col - 150) < 70) | stranger)))
    assert data.origin.center == pytest.approx((140, 150), abs=1.5)
    assert data.origin.pilot.radius.mean() == pytest.approx(70, abs=0.2)
    used = data.origin.index[data.observed]
    assert len(used) < np.pi * 120**2
    assert not stranger.flat[used].any()
