import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from tensorflow_probability.substrates import jax as tfp

from hedgerow.models.boundary import karhunen_loeve as kl

pytestmark = pytest.mark.usefixtures("x64")


def kernel(roughness, count):
    apart = kl.angles(count)[:, None] - kl.angles(count)
    return np.exp(-4 * roughness**2 * np.sin(apart / 2) ** 2)


def covariance(roughness, harmonics):
    basis = kl.features(harmonics)
    return basis * np.asarray(kl.eigenvalues(roughness, harmonics)) @ basis.T


@pytest.mark.parametrize("roughness", [0.002, 0.3, 1.0, 2.7, 8.0])
def test_the_covariance_is_the_kernel(roughness):
    np.testing.assert_allclose(covariance(roughness, 64), kernel(roughness, 512), atol=1e-5)


@pytest.mark.parametrize(("roughness", "share"), [(5.0, 0.86), (10.0, 0.54)])
def test_truncation_loses_exactly_the_unexplained_variance(roughness, share):
    lost = np.abs(kernel(roughness, 256) - covariance(roughness, 10)).max()
    assert kl.explained(roughness, 10) == pytest.approx(1 - lost, abs=1e-5)
    assert 1 - lost == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("roughness", [0.7, 3.0, 40.0, 400.0])
def test_the_gradient_matches_tensorflow_probability(roughness):
    ours = jax.jacfwd(lambda a: kl.eigenvalues(a, 6))(roughness)
    theirs = jax.jacfwd(lambda a: tfp.math.bessel_ive(kl.orders(6) * 1.0, 2 * a**2))(roughness)
    np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=1e-8)


def test_the_fewest_features_explain_the_default_prior():
    def explained(a):
        return stats.gamma(2).pdf(a) * special.ive(np.arange(-16, 17), 2 * a**2).sum()

    assert kl.HARMONICS[0] == 16
    assert integrate.quad(explained, 0, 40)[0] > 0.99


def test_rougher_curves_and_sharper_data_get_more_features():
    assert kl.enough_harmonics(1.0, 1.0, tolerance=0.1) == 16
    assert kl.enough_harmonics(1.0, 10.0, tolerance=1.0) == 48  # 32 explain 97.8%
    assert kl.enough_harmonics(1.0, 4.0, tolerance=0.1) == 16
    assert kl.enough_harmonics(1.0, 4.0, tolerance=0.01) == 24
