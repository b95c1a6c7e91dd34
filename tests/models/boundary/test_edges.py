import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from hedgerow.models.boundary.edges import BlurredEdge, SharpEdge
from hedgerow.models.boundary.karhunen_loeve import angles
from hedgerow.models.boundary.preparation.pixels import locate
from tests.helpers import ellipse

pytestmark = pytest.mark.usefixtures("x64")

ROW, COL = np.indices((40, 44)) - np.array([19.3, 22.6])[:, None, None]
RADIUS = 1 / np.hypot(np.sin(angles(512)) / 9, np.cos(angles(512)) / 12)
PIXELS = locate(ROW, COL, np.ones(2), 1.0, blurred=True)
GAP = np.hypot(ROW, COL) * (1 / np.hypot(ROW / 9, COL / 12) - 1)


def test_a_sharp_edge_is_the_papers_likelihood_away_from_the_curve():
    values = np.random.default_rng(0).normal(size=ROW.shape)
    ours = SharpEdge(RADIUS, dist.Normal(2, 3), dist.Normal(0, 1), PIXELS).log_prob(values)
    paper = np.where(GAP > 0, stats.norm(2, 3).logpdf(values), stats.norm.logpdf(values))
    clear = np.abs(GAP) > 0.5
    np.testing.assert_allclose(ours[clear], paper[clear], atol=1e-6)


def test_a_sharp_edge_draws_what_it_scores():
    image = SharpEdge(RADIUS, dist.Bernoulli(0.9), dist.Bernoulli(0.2), PIXELS)
    one, zero = (np.exp(image.log_prob(np.full(ROW.shape, value))) for value in (1, 0))
    np.testing.assert_allclose(one + zero, 1)
    np.testing.assert_allclose(image.mean, one)
    np.testing.assert_allclose(image.variance, one * zero)
    assert np.sum((one > 0.3) & (one < 0.8)) > 5  # some pixels are truly mixed
    share = image.sample(jax.random.key(0), (3000,)).mean(0)
    assert np.abs((share - one) / np.sqrt(one * zero / 3000)).max() < 5


@pytest.mark.parametrize(
    ("blur", "tolerance"), [(1e-3, 0.05), (0.7, 0.04), (1.2, 0.012), (2.5, 0.004)]
)
def test_a_blurred_edge_is_a_fine_rendering_blurred_by_scipy(blur, tolerance):
    """The model blurs whole pixels, which departs from optics for a blur below one pixel."""
    image = BlurredEdge(RADIUS, dist.Normal(1, 1), dist.Normal(0, 1), PIXELS, blur)
    np.testing.assert_allclose(image.mean, ellipse(blur=blur), atol=tolerance)
    assert image.mean.sum() == pytest.approx(np.pi * 9 * 12, abs=0.3)


def test_blur_is_measured_in_the_units_of_the_spacing():
    pixels = locate(ROW, COL, np.array([1.0, 2.0]), 2**0.5, blurred=True)
    image = BlurredEdge(RADIUS, dist.Normal(1, 1), dist.Normal(0, 1), pixels, 0.6)
    for axis, width in enumerate([0.6, 0.3]):
        weights = image.kernel(axis, 1, 21, 10)[0]
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1)
        assert weights @ np.arange(-10, 11) ** 2 == pytest.approx(width**2)


def test_a_blurred_edge_draws_what_it_scores():
    image = BlurredEdge(RADIUS, dist.Poisson(9.0), dist.Poisson(2.0), PIXELS, 1.0)
    draws, rate = image.sample(jax.random.key(0), (300,)), 2 + 7 * ellipse(blur=1.0)
    assert np.abs((draws.mean(0) - rate) / np.sqrt(rate / 300)).max() < 5
    np.testing.assert_allclose(image.log_prob(draws[0]), stats.poisson(image.mean).logpmf(draws[0]))
