"""The list of sources, against simulated truth and closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from experiments.horseshoe_scenes import sky
from hedgerow.inference import InputError, load, save
from hedgerow.models import horseshoe
from hedgerow.models.horseshoe.catalogue.measuring import measure
from tests.models.horseshoe.dense import fit


def shrunk(image, **options):
    """What is measured on draws that have lost all of the signal."""
    return measure(horseshoe.prepare(image, **options), np.zeros((8, *image.shape), "f4"))


def spot(shape, row, col, width):
    rows, cols = np.indices(shape)
    return np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / (2 * width**2)) / (
        2 * np.pi * width**2
    )


@pytest.mark.parametrize("kind", ["white", "correlated", "slightly correlated", "counts"])
def test_noise_seldom_holds_a_source(kind):
    rng, width = np.random.default_rng(0), {"correlated": 1.0, "slightly correlated": 0.4}
    alarms = 0
    for _ in range(30):
        image = ndimage.gaussian_filter(rng.normal(size=(72, 72)), width.get(kind, 0), mode="wrap")
        image = rng.poisson(0.5, image.shape) if kind == "counts" else image
        alarms += bool((shrunk(image)["probability"] > 0.5).any())
    assert alarms <= 3


def test_a_flux_has_the_error_of_a_gaussian_fit_whatever_the_prior_took():
    clean = 600 * spot((64, 64), 30.3, 25.8, 2.0)
    found = shrunk(clean + np.random.default_rng(1).normal(50, 2, clean.shape))
    (one,) = np.flatnonzero(found["probability"] > 0.5)
    error = 2 * np.sqrt(8 * np.pi) * 2.0  # with a free width, √2 of a matched filter's
    assert found["flux"][one].std().item() == pytest.approx(error, rel=0.2)
    assert found["flux"][one].mean().item() == pytest.approx(600, abs=3 * error)
    for name, true in {"at_row": 30.3, "at_col": 25.8, "size": 2.0}.items():
        assert abs(found[name][one].mean() - true) < 3.5 * found[name][one].std() < 0.4


@pytest.mark.parametrize("gain", [1, 3])
def test_a_bright_source_has_its_own_photon_noise(gain):
    clean = 200_000 * spot((48, 48), 22.3, 25.8, 1.5)
    data = horseshoe.prepare(gain * np.random.default_rng(1).poisson(200 + clean))
    assert data.family == "gaussian"
    found = measure(data, np.tile(gain * clean, (8, 1, 1)).astype("f4"))
    (one,) = np.flatnonzero(found["probability"] > 0.5)
    assert found["flux"][one].std().item() == pytest.approx(gain * 200_000**0.5, rel=0.2)


def test_a_halo_in_the_draws_does_not_enter_a_bright_sources_flux():
    clean, rng = 5000 * spot((64, 64), 30.3, 25.8, 1.5), np.random.default_rng(4)
    halo = 0.4 * (spot(clean.shape, 30.3, 25.8, 6.0) > 1e-3)  # of 135 in all
    draws = np.tile(clean + halo, (8, 1, 1)).astype("f4")
    errors = []
    for _ in range(8):
        found = measure(horseshoe.prepare(rng.normal(clean)), draws)
        errors.append(found["flux"].median("sample").max().item() - 5000)
    assert abs(np.mean(errors)) < 10


def test_a_faint_neighbour_and_a_dark_patch_are_sources_of_their_own():
    places = [(20, 20, 3000), (20, 30, 250), (45, 40, -300)]
    image = sum(flux * spot((64, 64), row, col, 1.5) for row, col, flux in places)
    found = shrunk(image + np.random.default_rng(2).normal(0, 2, image.shape))
    sure = found.isel(source=found["probability"].values > 0.5).median("sample")
    listed = np.c_[sure["at_row"], sure["at_col"], sure["flux"]]
    np.testing.assert_allclose(sorted(listed.tolist(), key=lambda x: -x[2]), places, rtol=0.2)


def test_sources_at_the_frames_edge_and_under_a_mask_have_finite_answers():
    rng = np.random.default_rng(5)
    for _ in range(4):
        places = [(-3, 20), (49, 50), *rng.uniform(0, 48, (6, 2))]
        image = sum(900 * spot((48, 48), *place, rng.uniform(0.7, 3)) for place in places)
        exclude = ndimage.gaussian_filter(rng.normal(size=image.shape), 2) > 0.12
        found = shrunk(image + rng.normal(0, 2, image.shape), exclude=exclude)
        assert np.isfinite(found[["flux", "at_row", "at_col", "size"]].to_array()).all()
        assert (found["probability"] > 0.5).sum() >= 4


def test_narrow_features_get_closer_knots():
    noise = np.random.default_rng(3).normal(size=(96, 96))
    sizes = [
        horseshoe.prepare(noise + flux * spot(noise.shape, 40, 50, width)).basis.shape
        for flux, width in [(0, 1.0), (600, 5.0), (60, 1.0)]
    ]
    assert sizes == [(12, 12), (12, 12), (26, 26)]


@pytest.mark.slow
def test_a_large_frame_keeps_its_sources_and_covers_beside_a_bright_one(tmp_path):
    scene = sky(4, (0.0, 2.0), (8.0, 40.0), side=80, apart=26)
    star = 20_000 * spot(scene.image.shape, 27.4, 52.3, 1.2)
    image, signal = scene.image + star, ndimage.gaussian_filter(scene.signal, 1.3) + star
    image[2, 3] += 50
    result = fit(horseshoe.prepare(image), chains=2, warmup=80, draws=150)
    save(result, tmp_path / "fit.nc")
    table, labels, _ = horseshoe.sources(load(tmp_path / "fit.nc"), level=0.99)
    assert table["source"].tolist() == [*range(1, 12)]
    assert table.loc[table["hot"], ["row", "col", "pixels"]].values.tolist() == [[2, 3, 1]]
    assert table["flux"].iloc[[0, -1]].tolist() == pytest.approx([20_000, 50], rel=0.15)
    own = table.set_index("source").loc[labels[*np.rint(scene.places).astype(int).T]]
    assert np.sum((own["flux_lower"] < scene.flux) & (scene.flux < own["flux_upper"])) >= 8
    summary, beside = horseshoe.summarize(result), (star > 0.02) & (star < 20)
    assert (
        np.mean(((summary["lower"] < signal) & (signal < summary["upper"])).values[beside]) > 0.85
    )
    assert horseshoe.sources(result, sign="negative").table.empty


def test_a_graph_has_no_sources():
    data = horseshoe.prepare(np.arange(12.0) % 5, edges=[(k, k + 1) for k in range(11)])
    with pytest.raises(InputError, match="needs an image"):
        horseshoe.sources(fit(data, prior_only=True, draws=2, chains=1))
