"""The Markov fields, and the bound on the risk."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from hedgerow.inference import InputError
from hedgerow.models import texture
from hedgerow.models.texture.maths.markov import markov

SKEW = np.array([[0.15, -0.1, 0.0], [0.2, 0, 0.2], [0.0, -0.1, 0.15]])


def as_phi(psi):
    return psi / (1 + psi**2)


@pytest.mark.parametrize("psi", [0.9, -0.5, 0.999])
def test_a_series_has_the_autoregressions_covariance(psi):
    expected = linalg.toeplitz(psi ** np.arange(70))
    np.testing.assert_allclose(markov(as_phi(psi), 1).covariance((70,)), expected, atol=1e-8)


@pytest.mark.parametrize("phi", [0.1, -0.2, 0.249975])
def test_an_images_variance_is_the_elliptic_integral(phi):
    field, expected = markov(phi, 2), 2 / np.pi * special.ellipk(16 * phi**2)
    assert field.precision == pytest.approx(expected, rel=1e-8)
    assert field.covariance((2, 2))[0, 1] == pytest.approx((1 - 1 / expected) / (4 * phi))


def test_a_pixel_given_the_rest_has_the_weights_phi():
    precision = np.linalg.inv(markov(SKEW, 2).covariance((5, 5)))[12].reshape(5, 5)
    np.testing.assert_allclose(
        -precision / precision[2, 2], np.pad(SKEW, 1) - (precision == precision[2, 2]), atol=1e-8
    )


@pytest.mark.parametrize("shape", [(9, 12), (60, 50)], ids=["dense", "torus"])
def test_draws_have_that_covariance_and_do_not_wrap_around(shape):
    field, rng = markov(SKEW, 2), np.random.default_rng(0)
    draws = np.array([field.draw(shape, rng) for _ in range(3000)])
    corner = draws[:, :3, :3].reshape(-1, 9)
    error = 4.5 * np.sqrt(2 / len(draws))
    assert np.abs(corner.T @ corner / len(draws) - field.covariance((3, 3))).max() < error
    assert abs(np.mean(draws[:, 0, 0] * draws[:, 0, -1])) < error


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        (0.25, "No stationary field"),
        (-0.26, "No stationary field"),
        (2 * SKEW, "No stationary field"),
        (0.25 - 1e-9, "close to the edge"),
        (np.triu(SKEW), "same at v and at -v"),
        (np.eye(3) / 10, "zero at its centre"),
        (np.zeros((2, 2)), "odd number"),
        (np.nan, "finite"),
    ],
)
def test_invalid_coefficients_are_refused(phi, message):
    with pytest.raises(InputError, match=message):
        texture.simulate("image", phi=phi)


def test_validity_is_judged_between_the_points_of_any_grid():
    """|1 - 2 r cos(w) z + r² z²|² touches zero at the frequency w when r = 1."""

    def phi(excess):
        product = np.convolve(*[[1, -2 * np.cos(0.7123), 1]] * 2)
        return -product / (product[2] + excess) * (np.arange(5) != 2)

    assert texture.simulate("series", phi=phi(1e-3))[1]["patch"].sum() == 50
    with pytest.raises(InputError, match="No stationary field"):
        markov(phi(-1e-7), 1)


def test_the_papers_examples():
    truth = texture.simulate("series", seed=3)[1]
    assert np.flatnonzero(truth["patch"]).tolist() == list(range(200, 250))
    inside = truth["image"].values[200:250]
    assert stats.linregress(inside[:-1], inside[1:]).slope > 0.6
    assert texture.simulate("image")[1]["patch"].sum() == 225
    assert not texture.simulate("noise", shape=300)[1]["patch"].any()


@pytest.mark.parametrize(("psi", "expected"), [(0.045, 0.83), (0.15, 0.72), (0.2, 0.52), (0.5, 0)])
def test_the_bound_for_a_series(psi, expected):
    found = texture.risk_bound(as_phi(psi), 50, 500)
    assert found == pytest.approx(expected, abs=0.006)
    if expected:
        precision = np.linalg.inv(linalg.toeplitz(psi ** np.arange(50)))
        moment = np.linalg.det(precision) / np.sqrt(np.linalg.det(2 * precision - np.eye(50)))
        assert found == pytest.approx(1 - np.sqrt(moment / 10) / 2)


def test_the_bound_goes_on_smoothly_beyond_dense_algebra():
    def term(w, psi=0.02):
        spectrum = (1 - psi**2) / (1 + psi**2 - 2 * psi * np.cos(w))
        return -np.log(spectrum * (2 - spectrum)) / 2 / np.pi

    moment = np.exp(5000 * integrate.quad(term, 0, np.pi)[0])
    assert texture.risk_bound(as_phi(0.02), 5000, 100_000) == pytest.approx(
        1 - np.sqrt(moment / 20) / 2
    )
    near = [texture.risk_bound(0.02, size, (500, 510)) for size in ((40, 40), (50, 51), (50, 54))]
    assert near[0] > near[1] > near[2] > 0.8
