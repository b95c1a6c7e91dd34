"""What `prepare` makes of its input."""

import numpy as np
import pytest

from hedgerow.inference import InputError
from hedgerow.models import texture

IMAGE = np.random.default_rng(0).normal(size=(30, 40))


def test_constant_areas_nan_and_masks_are_left_out():
    image, exclude = IMAGE.copy(), np.zeros(IMAGE.shape)
    image[:6, :9], image[20:25, 30:], image[12, 13], exclude[29] = 0.0, 255.0, np.nan, 1
    image[29, 0] = np.inf
    data = texture.prepare(np.ma.masked_where(IMAGE > 3, image), exclude=exclude)
    assert np.array_equal(data.origin.observed, (image == IMAGE) & (IMAGE <= 3) & (exclude == 0))
    assert [note.split()[0] for note in data.origin.notes] == ["54", "50"]
    assert data.noise == pytest.approx(1, abs=0.07)


def test_a_dropout_in_rounded_values_is_left_out():
    series = np.random.default_rng(0).poisson(3, 1000)
    series[300:400] = 0
    left_out = np.flatnonzero(~texture.prepare(series).origin.observed)
    assert set(range(300, 400)) <= set(left_out) <= set(range(297, 403))


@pytest.mark.parametrize("rate", [0.02, 0.3, 3])
@pytest.mark.parametrize("shape", [(2000,), (80, 80)])
def test_chance_runs_in_counts_are_kept(rate, shape):
    for seed in range(5):
        assert texture.prepare(
            np.random.default_rng(seed).poisson(rate, shape)
        ).origin.observed.all()


def test_the_background_is_recognised():
    def is_textured(case, seed, **options):
        return texture.simulate(case, seed=seed, background="auto", **options)[0].textured

    for seed in range(5):
        assert is_textured("textured", seed)
        assert is_textured("series", seed, background_phi=0.47)
        assert not is_textured("image", seed, size=35)
        assert not is_textured("series", seed, size=300)


def test_a_row_or_a_column_is_a_series_and_a_stack_is_references():
    assert (
        texture.prepare(IMAGE[:1]).image.shape
        == texture.prepare(IMAGE[0, :, None]).image.shape
        == (40,)
    )
    references = np.random.default_rng(1).normal(size=(3, 65, 40))
    assert len(texture.prepare(IMAGE, reference=references).origin.references) == 6
    assert len(texture.prepare(IMAGE[0], reference=IMAGE.ravel().tolist()).origin.references) == 30


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.full((20, 20), 3), {}, "constant: every value is 3"),
        (np.kron(np.eye(2), np.ones((20, 20))), {}, "in a constant area"),
        (IMAGE * np.nan, {}, "Only 0 of"),
        (IMAGE[0, :10], {}, "At least 20"),
        (np.where(IMAGE > 3, np.inf, IMAGE), {}, "infinite"),
        (IMAGE.reshape(20, 20, 3), {}, "Choose one channel"),
        (IMAGE.astype(complex), {}, "real numbers"),
        (np.arange(100.0), {"background": "textured"}, "no noise"),
        (IMAGE, {"sizes": [16, 31]}, "31×31 is larger than the image, of 30×40"),
        (IMAGE, {"sizes": [5]}, "needs 6×6"),
        (IMAGE, {"sizes": [7.5]}, "whole number"),
        (IMAGE, {"sizes": []}, "empty"),
        (IMAGE, {"sizes": [28], "background": "textured"}, "more than half"),
        (IMAGE[0], {"sizes": [(8, 8)]}, "does not suit the series"),
        (IMAGE[:10, :10], {"order": 3}, "too small for order 3"),
        (IMAGE, {"order": 4}, "from 1 to 3"),
        (np.zeros((700, 700), "u1"), {"order": 3}, "at most 341,880"),
        (IMAGE, {"exclude": IMAGE.T}, r"shape \(40, 30\)"),
        (IMAGE, {"reference": [IMAGE, IMAGE[1:]]}, "Reference 2, of 29×40"),
        (IMAGE, {"reference": IMAGE * 0}, "mostly missing or constant"),
        (IMAGE, {"background": "grey"}, "background must be one of"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(InputError, match=message):
        texture.prepare(image, **options)
