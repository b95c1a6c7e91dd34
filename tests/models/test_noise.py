"""The shared tests of the noise, on simulated truth: what they find, and how seldom they err."""

import numpy as np
import pytest
from scipy import ndimage

from hedgerow.inference import InputError
from hedgerow.models import noise, trends

SHAPE = (48, 56)
ROW, COL = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")


def white(seed=0):
    return np.random.default_rng(seed).normal(size=SHAPE)


def test_terms_are_tested_in_order_each_on_a_pilot_with_those_before():
    seen = []

    def test(finds):
        return lambda pilot: seen.append(pilot) or (noise.Finding("so") if finds else None)

    tests = {"correlation": test(True), "clipping": test(True), "spread": test(False)}
    terms, last = noise.choose("auto", tuple, tests)
    assert seen == [(), ("clipping",), ("clipping",)]
    assert tuple(terms) == last == ("clipping", "correlation")
    assert noise.choose("plain", tuple, tests) == ({}, ())
    with pytest.raises(InputError, match="noise must be one of"):
        noise.choose("none", tuple, tests)


@pytest.mark.parametrize(
    "test",
    [
        lambda x: noise.clipping(np.round(4 * x)),
        noise.mosaic,
        lambda x: noise.mosaic(x + 40 * COL**2 + 30 * ROW),
        lambda x: noise.correlation(x, 1.0),
        lambda x: trends.background(x, 0.0),
        lambda x: trends.background(ndimage.gaussian_filter(x, 1.0), 0.0),
        lambda x: trends.background(x + 3 * (np.hypot(ROW - 0.3, COL) < 0.3), 0.0),
        lambda x: trends.spread_with(COL + ROW / 7, x),
        lambda x: trends.spread_with(COL + ROW / 7, x * np.exp(np.roll(x, 99) / 2)),
    ],
    ids=[
        "clipping",
        "mosaic",
        "mosaic-slope",
        "correlation",
        "even",
        "smeared",
        "patch",
        "spread",
        "heavy",
    ],
)
def test_what_lacks_a_term_seldom_gets_it(test):
    assert sum(bool(test(white(seed))) for seed in range(60)) <= 3


def test_the_limits_of_clipping_are_the_piles():
    np.testing.assert_array_equal(noise.clipping(np.minimum(white(), 1.5)).size, [-np.inf, 1.5])
    np.testing.assert_array_equal(
        noise.clipping(np.clip(9 * white(), -9, 11).round()).size, [-9, 11]
    )
    assert noise.clipping(np.random.default_rng(0).poisson(3, SHAPE)) is None


@pytest.mark.parametrize("pattern", [[[0, 1], [1, 0]], [[0, 0], [1, 1]], [[0, 1], [0, 1]]])
def test_any_pattern_of_two_by_two_is_a_mosaic(pattern):
    assert noise.mosaic(white() + 5 * COL + 0.5 * np.tile(pattern, (24, 28)))


def test_the_excess_of_a_moving_sum_is_its_number_of_terms():
    image = ndimage.uniform_filter(np.random.default_rng(0).normal(size=(300, 300)), (2, 3))
    image[::7, ::5] = np.nan
    assert noise.correlation(image, 1.3).size == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("truth", [8 * COL - 3 * ROW, 90 * np.exp(-(ROW**2) - (COL - 0.2) ** 2)])
def test_a_background_is_found_beside_a_patch(truth):
    surface = trends.background(truth + white() + 9 * (np.hypot(ROW - 0.3, COL) < 0.2), 0.1).size
    np.testing.assert_allclose(surface.on(SHAPE), truth, atol=0.45)
    np.testing.assert_allclose(surface.at(np.array([[3.0, 40.0]])), surface.on(SHAPE)[3, 40])


@pytest.mark.parametrize("sd", [lambda x: 5 / (1 + 10 * x), lambda x: 1 + 3 * (x > 0.6)])
def test_a_spread_is_followed(sd):
    x = np.linspace(0, 1, 4000)
    found = trends.spread(x, sd(x) * np.random.default_rng(0).normal(size=4000)).size.at(x)
    assert np.quantile(np.abs(np.log(found / sd(x))), 0.9) < 0.17


def test_a_lone_pixel_has_no_company():
    z = np.zeros((9, 9))
    z[0, 0], z[4, 4], z[4, 5], z[7, 1], z[7, 2] = -7, 50, 4.5, 9, 8
    assert np.argwhere(noise.lone(z)).tolist() == [[0, 0], [4, 4]]
    assert noise.lone(z, company=1).sum() == 4
