"""The scans against plain loops, and their p-values against fresh nulls."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from hedgerow.inference import FitWarning, InputError
from hedgerow.models import texture
from hedgerow.models.texture.detection import rivals, scanner
from hedgerow.models.texture.detection.known import Known
from hedgerow.models.texture.detection.lines import Lines
from hedgerow.models.texture.detection.statistics import Regression
from hedgerow.models.texture.maths.markov import markov
from tests.models.texture.plain import cut, rows, steps, windows


def residual(z, y):
    return y - z @ np.linalg.lstsq(z, y)[0]


def by_loop(image, test, order, regions):
    around = steps(order, image.ndim)
    half, found = len(around) // 2, {}
    z, y, margin = np.nan_to_num(rows(image, around)), image, order
    if test == "symmetric":
        z = z[..., :half] + z[..., ::-1][..., :half]
    if test == "contrast":
        z, margin = np.concatenate([y[..., None] * 0 + 1, rows(image, around[:half])], -1), 0
        y, whole = np.full(image.shape, np.nan), np.isfinite(z).all(-1)
        y[whole] = residual(z[whole], image[whole])
        y /= np.nanstd(y)
    for region in regions:
        used = np.isfinite(part := y[cut(region, margin)])
        own, count = part[used], used.sum()
        if count >= max(3 * (z.shape[-1] + 1), part.size * np.isfinite(y).mean() / 2):
            rest = np.sum(residual(z[cut(region, margin)][used], own) ** 2)
            fisher = count * (own @ own - rest) / rest
            others = np.isfinite(y).sum() - count
            outside = max(np.nansum(y**2) - own @ own, 1e-9) / max(others, 1)
            ratio = -count * np.log((rest + 0.2) / count) - others * np.log(outside)
            found[tuple(region[:, 0])] = ratio if test == "contrast" else fisher
    return found


@pytest.mark.parametrize(
    ("test", "order", "shape", "sizes", "cell"),
    [
        ("fisher", 1, (40, 21), ((9, 9), (12, 20)), None),
        ("fisher", 3, (4300,), ((40,), (4250,)), None),
        ("symmetric", 1, (14, 140), ((8, 8), (14, 9)), None),
        ("symmetric", 3, (22, 23), ((18, 18),), None),
        ("contrast", 1, (36, 20), ((8, 8), (15, 12)), None),
        ("contrast", 2, (200,), ((25,),), None),
        ("symmetric", 1, (42, 50), ((10, 10), (18, 34)), 2),
        ("contrast", 1, (12, 14, 16), ((8, 8, 8),), 2),
    ],
)
def test_the_scan_equals_a_least_squares_loop(x64, test, order, shape, sizes, cell):
    rng = np.random.default_rng(0)
    image = np.where(rng.random(shape) < 0.02, np.nan, rng.normal(size=shape))
    image[:7] = np.nan if len(shape) == 1 or shape[0] > 30 else image[:7]
    scan = Regression(test, order, shape, sizes, cell)
    runs = scan.runs()

    @jax.jit
    def run(image):
        tables = scan.tables(image)
        each = jax.lax.map(lambda x: (scan.starts(x), scan.values(tables, x)), runs)
        return each, scan.maxima(image, runs), scan.strongest(image, runs)

    each, maxima, strongest = jax.device_get(run(image))
    for kind, size in enumerate(sizes):
        starts, values = (np.concatenate(x[runs.kind == kind]) for x in each)
        starts = starts * (cell or 1)
        some = np.stack([starts, starts + size], -1) if cell else windows(shape, size)
        expected = {at: x for at, x in by_loop(image, test, order, some).items() if x > 0}
        found = {tuple(at): x for at, x in zip(starts, values, strict=True) if x}
        assert found == pytest.approx(expected, abs=1e-3 if test == "contrast" else 1e-7)
        assert maxima[kind] == pytest.approx(max(expected.values()), abs=1e-3)
        assert tuple(strongest.start[kind]) == max(expected, key=expected.get)
        assert tuple(starts.max(0) + size) == shape


def test_a_straight_line_has_the_score_test_of_its_pixels(x64):
    image = np.random.default_rng(0).normal(size=(20, 40))
    z = np.nan_to_num(rows(image, steps(1, 2)[:4]))
    each = {(axis, n): x for _, axis, n, x in Lines(False, image.shape, (1,)).values(image)}
    down = np.arange(16)
    for rise in -1, 0, 1:
        pixels = np.tile(down, 2), np.add.outer([20, 21], rise * down).ravel()
        y = image[pixels]
        squares = y @ y + 0.2
        expected = (y.sum() ** 2 + np.sum((y @ z[pixels]) ** 2) / max(squares / 32, 1)) / squares
        assert float(each[0, 16][0, 8 + 8 * rise, 20]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("angle", [20, 55, 125])
def test_a_scratch_is_found_at_any_tilt(angle):
    rng, turn = np.random.default_rng(angle), np.exp(1j * np.radians(angle))
    places = (np.add.outer(np.arange(96), 1j * np.arange(96)) - 48 - 48j) / turn
    scratch = (np.abs(places.real) < 35) & (np.abs(places.imag) < 1)
    image = rng.normal(size=scratch.shape) + 1.1 * scratch
    assert texture.scan(texture.prepare(image), simulations=99)["p_value"] == 0.01


@pytest.mark.parametrize(
    ("phi", "shape", "size"),
    [
        ([0.1, 0.3, 0, 0.3, 0.1], (60,), (20,)),
        ([[0.1, 0.1, 0], [0.2, 0, 0.2], [0, 0.1, 0.1]], (14, 15), (6, 9)),
    ],
)
def test_the_known_scan_equals_the_dense_quadratic_form(x64, phi, shape, size):
    field, image = markov(phi, len(shape)), np.random.default_rng(0).normal(size=shape)
    scan = Known(field.order, shape, (size,))
    parts = np.array([image[cut(region)].ravel() for region in windows(shape, size)])
    matrix, log = np.eye(parts.shape[1]) - np.linalg.inv(field.covariance(size)), np.log(len(parts))
    expected = np.sum(parts @ matrix * parts, 1) - np.trace(matrix)
    expected /= np.linalg.norm(matrix) * np.sqrt(log) + np.linalg.norm(matrix, 2) * log
    np.testing.assert_allclose(
        scan.values(image, scan.forms(field))[0].ravel(), expected, atol=1e-8
    )


def assert_uniform(p_values):
    for level in (0.05, 0.3):
        assert (
            stats.binomtest(int(np.sum(np.array(p_values) <= level)), len(p_values), level).pvalue
            > 1e-3
        )


@pytest.mark.parametrize(
    ("shape", "draw"),
    [
        ((200,), lambda rng, shape: 7 + 1e-6 * rng.normal(size=shape)),
        ((24, 24), lambda rng, shape: rng.standard_cauchy(shape)),
        ((24, 24), lambda rng, shape: rng.poisson(0.3, shape)),
    ],
    ids=["small units", "heavy tails", "sparse counts"],
)
@pytest.mark.long
def test_p_values_are_uniform_for_any_white_noise_with_a_mask(shape, draw):
    rng, exclude = np.random.default_rng(0), np.arange(np.prod(shape)).reshape(shape) < 50
    datasets = (texture.prepare(draw(rng, shape), exclude=exclude) for _ in range(500))
    assert_uniform([texture.scan(data)["p_value"] for data in datasets])


@pytest.mark.long
def test_p_values_are_uniform_on_a_gaussian_texture_and_say_what_they_assume():
    datasets = [
        texture.simulate("noise", shape=(40, 40), background_phi=0.24, seed=k)[0]
        for k in range(150)
    ]
    with pytest.warns(FitWarning, match="assumes a Gaussian texture"):
        assert_uniform(
            [texture.scan(x, simulations=39, seed=k)["p_value"] for k, x in enumerate(datasets)]
        )


@pytest.mark.parametrize(
    ("case", "phi"), [("series", None), ("image", None), ("series", 0.9 / 1.81)]
)
def test_the_papers_examples_are_found(case, phi):
    for seed in range(10):
        data, truth = texture.simulate(case, seed=seed)
        found = texture.scan(data, phi=phi, simulations=999)
        assert found["p_value"] <= 0.05
        assert ((found["start"] < truth["stop"]) & (truth["start"] < found["stop"])).all()


def test_a_higher_order_sees_what_the_first_cannot_at_the_papers_price():
    image = texture.simulate("series", phi=[0.497, 0, 0, 0, 0.497], size=80)[1]["image"].values
    found = texture.scan(texture.prepare(image, order=[1, 2, 3]), simulations=999)
    corrected = found["p_by_order"] * (np.pi * found["order"]) ** 2 / 6
    assert found["p_value"] == pytest.approx(corrected.min())
    assert found["p_by_order"].sel(order=2) == 0.001


def test_references_calibrate_a_photograph():
    gravel, brick = (getattr(pytest.importorskip("skimage.data"), x)() for x in ("gravel", "brick"))
    tiles = gravel.reshape(8, 64, 8, 64).swapaxes(1, 2).reshape(64, 64, 64).astype(float)

    def p_value(image, reference, **options):
        return float(
            texture.scan(texture.prepare(image, reference=reference, **options))["p_value"]
        )

    assert np.mean([p_value(tile, tiles[16:]) <= 0.05 for tile in tiles[:16]]) < 0.25
    piece = brick[:30, :30]
    tiles[0, 10:40, 20:50] = (piece - piece.mean()) / piece.std() * gravel.std() + gravel.mean()
    assert p_value(tiles[0], gravel[128:]) == pytest.approx(1 / 49)
    with pytest.warns(FitWarning, match="cannot fall below 0.25"):
        assert p_value(tiles[0], list(tiles[1:4]), noise="plain") == 0.25
    assert p_value(tiles[0], list(tiles[1:4])) < 0.05


@pytest.mark.parametrize("references", [0, 1, 4])
def test_the_blocks_p_value_is_safe_for_an_exponential_tail_and_has_power(references):
    rng = np.random.default_rng(0)
    strengths = np.sort(50 + 30 * rng.exponential(size=(4000, 1 + references, 40)))[..., :-13:-1]
    found = np.array([rivals.p_value(own, others) for own, *others in strengths.tolist()])
    for level, least in (0.01, 0.0), (0.05, 0.01), (0.2, 0.08):
        assert least <= np.mean(found <= level) <= 1.15 * level
    strengths[:, 0, 0] *= 4
    assert np.mean([rivals.p_value(own, x) <= 0.05 for own, *x in strengths.tolist()]) > 0.95


def test_only_a_texture_that_is_not_gaussian_is_compared_with_its_blocks():
    gravel = pytest.importorskip("skimage.data").gravel()[:96, :96]
    assert texture.scan(texture.prepare(gravel)).calibration == "blocks"
    assert texture.scan(texture.simulate("textured")[0], simulations=99).calibration == "gaussian"
    with pytest.warns(FitWarning, match="assumes a Gaussian texture"):
        assert (
            texture.scan(texture.prepare(gravel, noise="plain"), simulations=99)["p_value"] == 0.01
        )


def test_a_large_image_keeps_four_digits_in_float32(monkeypatch):
    image = texture.simulate("image", shape=(400, 420), size=60, phi=0.2)[1]["image"].values
    image[:100] = np.nan
    narrow = texture.scan(data := texture.prepare(image, sizes=[8, 50]), simulations=19)
    monkeypatch.setattr(scanner, "_NARROW_FROM", np.inf)
    wide = texture.scan(data, simulations=19)
    assert narrow["statistic"] != wide["statistic"]
    xr.testing.assert_allclose(narrow, wide, rtol=1e-4, atol=2e-3)


def test_float32_gives_the_same_verdict():
    data = texture.simulate("series", phi=0.35, seed=1)[0]
    wide, narrow = (texture.scan(data, dtype=x, simulations=999) for x in ("float64", "float32"))
    assert float(narrow["statistic"] / wide["statistic"]) == pytest.approx(1, abs=1e-4)
    assert abs(narrow["p_value"] - wide["p_value"]) < 0.002


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("textured", {"phi": 0.2}, "needs a white background"),
        ("image", {"phi": 0}, "no test can find"),
        ("image", {"simulations": 0}, "simulations must be"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises(InputError, match=message):
        texture.scan(texture.simulate(case)[0], **options)
