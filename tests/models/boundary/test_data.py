"""`prepare`: what it finds, what it chooses, and what it refuses."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import cell

from hedgerow.inference import InputError, describe
from hedgerow.models import boundary
from tests.helpers import ellipse, noisy

IMAGE = noisy(5 * ellipse())
GRID = np.indices(IMAGE.shape).transpose(1, 2, 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["brighter", "darker", "noisier", "tiny units", "hot pixels"])
def test_finds_an_object_anywhere(kind, seed):
    rng = np.random.default_rng(seed)
    center = rng.uniform([18, 22], [72, 128])
    inside, noise = ellipse((90, 150), center, (13.0, 17.0)), rng.normal(size=(90, 150))
    image = {
        "brighter": noise + 1.5 * inside,
        "darker": noise - 1.5 * inside,
        "noisier": noise * (1 + 1.5 * inside),
        "tiny units": 1e-3 + 1e-9 * (noise + 3 * inside),
        "hot pixels": noise + 3 * inside + 80 * (np.arange(13500) % 5000 == 17).reshape(90, 150),
    }[kind]
    data = boundary.prepare(image)
    assert np.abs(data.origin.center - center).max() < 1.5
    assert data.mean_radius == pytest.approx(14.8, abs=1)


def test_an_order_restriction_chooses_between_objects():
    bright, dark = (ellipse((50, 100), (25, col)) for col in (25, 75))
    image = noisy(6 * bright - 3 * dark)
    assert boundary.prepare(image).origin.center[1] == pytest.approx(25, abs=1)
    assert boundary.prepare(image, inside="lower").origin.center[1] == pytest.approx(75, abs=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("contrast", [5, 10])
@pytest.mark.parametrize(("blur", "edge"), [(None, "sharp"), (0, "blurred"), (1.5, "blurred")])
def test_chooses_the_edge_and_leaves_white_noise_alone(blur, edge, contrast, seed):
    data = boundary.prepare(noisy(contrast * ellipse(blur=blur), seed))
    assert (data.edge, data.differ, data.weight, data.noise_floor) == (edge, "both", 1, 0)
    assert data.observed.all()


def test_correlated_noise_is_weighted_down_unless_the_user_objects():
    clean = ellipse((90, 90), (45, 45), (25.0, 28.0), blur=1.0)
    image = 8 * clean + 7 * ndimage.gaussian_filter(noisy(0 * clean), 2.0)
    # A kernel of sd s across the edge sees 4π·2²·s / √(s² + 2²) ≈ 23 pixels' worth of one noise.
    assert 10 < 1 / boundary.prepare(image).weight < 40
    plain = boundary.prepare(image, weight=1, differ="both", features=41)
    assert (plain.weight, plain.differ, plain.harmonics) == (1, "both", 20)


def test_a_very_clean_image_is_not_taken_for_texture():
    data = boundary.prepare(noisy(100 * ellipse(blur=1.0)))
    assert (data.differ, data.weight, data.terms) == ("both", 1, ())


def test_hot_pixels_are_left_out_but_a_small_bright_object_is_not():
    image = noisy(40 * ellipse((120, 120), (60, 70), (3.0, 3.0)))
    image[3, 4], image[100, 20] = 500, -300
    data = boundary.prepare(image)
    assert np.argwhere(~data.observed).tolist() == [[3, 4], [100, 20]]
    assert "Hot or dead pixels are left out: 2" in data.origin.notes[0]
    for found in (data, boundary.prepare(image, center=(60, 70))):
        assert found.mean_radius == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"center": (370, 430)}, {"spacing": 0.107}])
def test_a_halo_is_not_the_object(options):
    data = boundary.prepare(cell(), **options)
    assert data.mean_radius / data.pixels.size == pytest.approx(62, abs=2)


def test_corners_get_more_features():
    row, col = np.indices((90, 90)) - 44.6
    square = np.maximum(np.abs(row + 0.3 * col), np.abs(col - 0.3 * row)) < 28
    assert boundary.prepare(noisy(10.0 * square)).harmonics > boundary.prepare(IMAGE).harmonics


def test_nan_masked_arrays_and_exclude_are_the_same_and_the_input_is_untouched():
    hidden = np.zeros(IMAGE.shape, bool)
    hidden[:, 20:24] = True  # it cuts the object in two
    spoilt = np.where(hidden, 99.0, IMAGE)
    forms = [
        boundary.prepare(np.where(hidden, np.nan, IMAGE)),
        boundary.prepare(np.ma.array(spoilt, mask=hidden)),
        boundary.prepare(spoilt, exclude=hidden),
    ]
    for data in forms:
        np.testing.assert_array_equal(data.observed, ~hidden)
        assert data.mean_radius == forms[0].mean_radius == pytest.approx(10.3, abs=0.4)
    assert (spoilt[hidden] == 99).all()


def test_two_values_are_binary():
    data = boundary.prepare((255 * (IMAGE > 2)).astype(np.uint8))
    assert data.family == "bernoulli"
    np.testing.assert_array_equal(data.values, IMAGE > 2)


def test_the_model_takes_one_object_at_a_time():
    image = noisy(5 * (ellipse((50, 100), (25, 25)) + ellipse((50, 100), (25, 75))))
    data = boundary.prepare(image, center=[(25, 25), (25, 75)])
    assert describe(boundary.model, data[1])["radius"].shape == (256,)
    with pytest.raises(InputError, match=r"data\[0\]"):
        describe(boundary.model, data)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.full((20, 20), 7), {}, "constant"),
        (np.full((20, 20), np.nan), {}, "Only 0 of"),
        (np.zeros((20, 20, 3)), {}, "two dimensions"),
        (IMAGE[:2], {}, "each side"),
        (IMAGE * 1j, {}, "real numbers"),
        ("cell.png", {}, "real numbers"),
        (np.where(IMAGE > 7, np.inf, IMAGE), {}, "infinite"),
        (
            IMAGE,
            {"exclude": np.zeros((3, 3))},
            r"shape \(3, 3\), but the image has shape \(40, 44\)",
        ),
        (np.abs(IMAGE), {"family": "poisson"}, "whole numbers"),
        (IMAGE.round(), {"family": "poisson"}, "zero or above"),
        (IMAGE, {"family": "exponential"}, "zero or above"),
        (IMAGE, {"family": "bernoulli"}, "two values"),
        (IMAGE, {"family": "normal"}, "family must be one of"),
        (IMAGE > 2, {"edge": "blurred"}, "gaussian or poisson"),
        (IMAGE, {"edge": "blurred", "points": GRID}, "grid"),
        (IMAGE > 2, {"family": "bernoulli", "differ": "both"}, "no variance"),
        (IMAGE, {"differ": "variance", "inside": "higher"}, "inside orders"),
        (IMAGE, {"center": (50, 3)}, "outside the image"),
        (IMAGE, {"center": (np.nan, 3)}, "outside the image"),
        (IMAGE, {"center": (1, 2, 3)}, "pair"),
        (IMAGE, {"center": [(20, 20), (20, 21)]}, "within two pixels"),
        (IMAGE, {"center": (20, 20), "labels": IMAGE > 2}, "not both"),
        (IMAGE, {"labels": 0 * IMAGE}, "marks no object"),
        (IMAGE, {"labels": np.abs(IMAGE)}, "whole numbers"),
        (IMAGE, {"spacing": (1, 0)}, "positive"),
        (IMAGE, {"features": 20}, "odd"),
        (IMAGE, {"weight": 2}, "at most 1"),
        (IMAGE, {"points": GRID[:5]}, "a row and a column for each value"),
        (IMAGE, {"points": GRID[..., [0, 0]]}, "on a line"),
    ],
)
def test_bad_input_names_its_cause(image, options, message):
    with pytest.raises(InputError, match=message):
        boundary.prepare(image, **options)
