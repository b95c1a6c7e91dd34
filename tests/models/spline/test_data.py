import numpy as np
import pandas as pd
import pytest

from hedgerow.inference import InputError
from hedgerow.models import spline

X, Y = np.arange(6.0), np.array([1.0, 3, 2, 5, 4, 7])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ((X[:3], Y[:3]), "Too few points"),
        (([], []), "Too few points"),
        ((X, np.full(6, np.nan)), "6 of 6 rows have no y"),
        ((X // 3, Y), "3 or more distinct"),
        ((0 * X, Y), "x is constant"),
        ((X, 0 * Y + 2), "y is constant"),
        ((X + 1e9, 0.1 * X + 3), "exactly on a straight line, with slope 0.1"),
        ((X, np.where(X == 2, np.inf, Y)), "y must be finite, but row 3"),
        ((np.where(X == 0, -np.inf, X), Y), "x must be finite, but row 1"),
        ((X, Y, 4.5 - X), "negative, but row 6"),
        ((X, Y, np.where(X == 1, np.nan, 1)), "needs a weight, but row 2"),
        ((X, Y[:5]), "equally long"),
        ((X, np.ones((6, 2))), "one column"),
        ((list("abcdef"), Y), "numbers or dates"),
    ],
)
def test_bad_input_names_its_cause(columns, message):
    with pytest.raises(InputError, match=message):
        spline.prepare(*columns)


def test_pins_must_enclose_the_data():
    with pytest.raises(InputError, match="enclose"):
        spline.prepare(X, Y, ends="pinned", interval=(1, 9))
    with pytest.raises(InputError, match="ends='pinned'"):
        spline.prepare(X, Y, interval=(-1, 9))
    np.testing.assert_allclose(spline.prepare(X, Y, ends="pinned").place, (X + 1) / 7)


def test_copied_rows_count_once_and_true_repeats_stay():
    copied = spline.prepare(np.tile(X, 2), np.tile(Y, 2))
    np.testing.assert_array_equal(copied.y, Y)
    assert "6 of 12 rows" in copied.origin.findings["copies"].evidence
    repeated = spline.prepare(np.tile(X, 2), np.append(Y, Y + (X > 3)))
    assert (len(repeated.y), repeated.terms) == (12, ())


def test_rows_that_are_mostly_copies_count_once_and_rounded_repeats_stay():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(30.0), 4)
    y = np.sin(x / 5) + rng.normal(size=120)
    some = np.append(np.arange(120), rng.integers(120, size=60))
    assert len(spline.prepare(x[some], y[some]).y) == 120
    assert len(spline.prepare(x[some], y[some], noise="plain").y) == 180
    for coarse in y.round(), 1.0 * (y > 0):
        assert len(spline.prepare(x, coarse).y) == 120
        assert len(spline.prepare(np.tile(x, 3), np.tile(coarse, 3)).y) == 120


@pytest.mark.parametrize(
    "x",
    [
        2**60 + np.arange(6),
        pd.date_range("2024-03-30", periods=6, freq="24h", tz="Europe/Paris"),
        pd.period_range("2024-01-01", periods=6, freq="D"),
        pd.to_timedelta(X, "s"),
        [f"2024-01-0{day}" for day in range(1, 7)],
        pd.Series(X, dtype="Float64", index=X[::-1]),
    ],
)
def test_kinds_of_x(x):
    np.testing.assert_allclose(spline.prepare(x, Y).place, X / 5)
