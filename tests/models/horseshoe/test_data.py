"""Standardisation, faults, rings and refusals."""

import numpy as np
import pytest
import scipy.sparse as sp

from hedgerow.inference import InputError, describe
from hedgerow.models import horseshoe
from hedgerow.models.horseshoe.cases import true_signal
from tests.models.horseshoe.dense import lattice


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def rings(center, shape=(200, 220), height=8.0):
    """Poisson counts: thin rings over a falling background. Also returns that background."""
    radius = np.hypot(*(np.indices(shape) - np.reshape(center, (2, 1, 1))))
    background = 100 + 80 * np.exp(-((radius / 90) ** 2))
    peaks = sum(np.exp(-((radius - at) ** 2) / 2) for at in range(30, 400, 27))
    return np.random.default_rng(1).poisson(
        background + height * np.sqrt(background) * peaks
    ), background


def test_the_papers_signals_have_its_shares():
    assert [round(100 * np.mean(true_signal(case) > 0), 1) for case in ("signal1", "signal2")] == [
        7.1,
        10.1,
    ]


@pytest.mark.parametrize("sd", [0.5, 1.0, 2.0])
def test_sources_do_not_bias_the_background_or_the_noise(sd):
    found = [
        horseshoe.prepare(50 + true_signal("signal2") + sd * noise(40, 40, seed=k))
        for k in range(20)
    ]
    assert np.mean([x.origin.background for x in found]) == pytest.approx(50, abs=0.03 * sd)
    assert np.mean([x.noise for x in found]) == pytest.approx(sd, rel=0.02)
    assert not any(x.held or x.origin.hot.any() or x.origin.warnings for x in found)


def test_a_sloping_background_is_removed():
    slope = np.add.outer(np.linspace(0, 6, 80), np.linspace(0, 3, 80) ** 2)
    data = horseshoe.prepare(slope + true_signal("signal2", 80) + noise(80, 80))
    assert np.abs(data.origin.background - slope).max() < 0.4
    assert data.noise == pytest.approx(1, rel=0.05)
    assert data.held == ("noise", "dependence")


def test_many_baseline_frames_give_the_papers_z_scores():
    level, sd = 100 * noise(20, 20, seed=1), np.exp(noise(20, 20, seed=2))
    baseline, frame = level + sd * noise(100, 20, 20, seed=3), level + sd * noise(20, 20)
    data = horseshoe.prepare(frame, baseline=baseline)
    paper = (frame - baseline.mean(0)) / baseline.std(0, ddof=1)
    np.testing.assert_allclose(data.image / data.noise * np.sqrt(1.01 * 99 / 97), paper)


@pytest.mark.parametrize(("count", "unevenness"), [(1, 0), (2, 0), (5, 0), (12, 0.4)])
def test_few_baseline_frames_still_give_nearly_normal_scores(count, unevenness):
    level, sd = 100 * noise(90, 90, seed=1), 3 * np.exp(unevenness * noise(90, 90, seed=2))
    data = horseshoe.prepare(
        level + sd * noise(90, 90), baseline=level + sd * noise(count, 90, 90, seed=3)
    )
    z = data.image / data.noise
    assert z.std() == pytest.approx(1, abs=0.06)
    assert np.mean(np.abs(z) > 4) < 0.002


def test_hot_pixels_are_reported_and_a_bright_source_is_not_one():
    image = 40 * true_signal("signal1") + noise(40, 40)
    image[30, 5], image[3, 33] = 160, -25
    data = horseshoe.prepare(image)
    assert (
        np.argwhere(~data.observed).tolist()
        == np.argwhere(data.origin.hot).tolist()
        == [[3, 33], [30, 5]]
    )
    assert "2, left out, at (30, 5), (3, 33)" in " ".join(data.origin.notes)
    kept = horseshoe.prepare(image, hot_pixels="keep")
    assert kept.observed.all()
    assert kept.origin.hot.sum() == 2


@pytest.mark.parametrize(("dtype", "marker"), [("u4", 2**32 - 1), ("i4", -1), ("f8", 0)])
def test_a_detectors_gap_is_left_out(dtype, marker):
    image = np.round(200 + 14 * noise(40, 40)).astype(dtype)
    image[:, 10:16] = marker
    data = horseshoe.prepare(image)
    assert np.array_equal(data.observed, image != marker)
    assert "240 pixels" in data.origin.notes[0]


def test_sparse_counts_and_signed_noise_hold_no_gap():
    assert horseshoe.prepare(
        np.random.default_rng(0).poisson(0.1, (40, 40)), hot_pixels="keep"
    ).observed.all()
    assert horseshoe.prepare(np.round(noise(40, 40) / 2).astype(int)).observed.all()


@pytest.mark.parametrize(
    ("center", "height"), [((93.4, 120.7), 8), ((-40.0, 60.5), 8), ((70.2, 99.9), 1.5)]
)
def test_rings_are_found_and_the_background_lies_between_them(center, height):
    image, background = rings(center, height=height)
    data = horseshoe.prepare(image, basis="auto" if height > 2 else "polar")
    assert data.origin.design.basis == "polar"
    np.testing.assert_allclose(data.origin.design.center, center, atol=0.3)
    assert np.sqrt(np.mean((data.origin.background - background) ** 2 / background)) < 0.15
    assert np.quantile(np.abs(data.origin.sd / np.sqrt(background) - 1), 0.95) < 0.07
    assert data.observed.mean() > 0.999


def test_a_beam_stop_is_left_out():
    image = rings((100, 110))[0]
    stop = np.hypot(*(np.indices(image.shape) - np.reshape((102, 113), (2, 1, 1)))) < 14
    data = horseshoe.prepare(np.where(stop, image // 20, image))
    assert not data.observed[stop].any()
    assert data.observed.mean() > 0.97


def test_discs_and_noise_are_not_taken_for_rings():
    for signal in (0, 5 * true_signal("signal1", 100), true_signal("signal2", 100)):
        assert horseshoe.prepare(signal + noise(100, 100)).origin.design.basis == "bspline"


def test_correlated_noise_gets_a_weight_and_is_held():
    white = noise(41, 41)
    data = horseshoe.prepare(white[1:, 1:] + white[:-1, 1:] + white[1:, :-1] + white[:-1, :-1])
    assert data.weight == pytest.approx(4**-0.8, rel=0.2)  # a wide mean varies four times as much
    assert describe(horseshoe.model, data)["dependence"] == ("fixed", (), "0.9")
    with pytest.raises(InputError, match=r"outside the site's support \(0, 1\)"):
        describe(horseshoe.model, data, priors={"dependence": 1.5})


def test_every_form_of_edges_gives_one_graph():
    matrix, y = lattice((5, 6)), noise(30)
    forms = (
        matrix,
        sp.csr_array(matrix + np.eye(30)),
        np.argwhere(matrix),
        np.argwhere(np.tril(matrix)).tolist(),
    )
    for edges in forms:
        assert np.array_equal(
            horseshoe.prepare(y, edges=edges).graph.edges, np.argwhere(np.triu(matrix))
        )


IMAGE = noise(12, 12)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (IMAGE[0], {}, "need edges"),
        (noise(12, 12, 3), {}, "colour image"),
        (np.ones((12, 12)), {}, "constant"),
        (true_signal("signal1"), {}, "no noise"),
        (IMAGE * np.nan, {}, "Only 0 of"),
        (np.where(np.eye(12), np.inf, IMAGE), {}, "12 infinite values"),
        (IMAGE, {"exclude": np.zeros((12, 11))}, r"shape \(12, 11\)"),
        (IMAGE, {"baseline": noise(5, 12, 11)}, "baseline's frames have shape"),
        (IMAGE, {"baseline": np.ones((5, 12, 12))}, "do not vary"),
        (IMAGE, {"baseline": noise(5, 12, 12), "standardize": "none"}, "cannot be 'none'"),
        (IMAGE, {"basis_size": (12, 12)}, "144 weights for 144 values"),
        (IMAGE, {"basis_size": (0, 3)}, "at least 1"),
        (IMAGE, {"basis": "quadratic", "basis_size": (3, 3)}, "no size"),
        (IMAGE, {"basis": "bspline", "center": (3, 3)}, "polar basis"),
        (IMAGE, {"shrinkage": "soft-threshold", "basis": "polar"}, "no basis"),
        (IMAGE[0], {"edges": [[0, 12]]}, "from 0 to 11, not 12"),
        (IMAGE[0], {"edges": [[0, 1]], "basis": "quadratic"}, "as points"),
        (noise(2, 12, 12), {"frames": [1]}, "2 different numbers"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(InputError, match=message):
        horseshoe.prepare(image, **options)
