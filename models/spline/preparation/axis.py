"""Between the user's x, numbers or times, and the unit interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ....inference.errors import InputError


@dataclass(frozen=True)
class Axis:
    """`start` and `stop` are 0 and 1, in x's own type."""

    start: Any
    stop: Any

    @property
    def is_time(self) -> bool:
        return self.start.dtype.kind in "mM"

    @property
    def length(self) -> float:
        """In x's units; for times, in days."""
        return float(self._from_start(np.asarray(self.stop)))

    def place(self, x: np.ndarray, name: str = "x") -> np.ndarray:
        """NaN where x is missing."""
        if _kind(x) != _kind(self.start):
            raise InputError(f"{name} must hold {_kind(self.start)}, as x does, not {_kind(x)}.")
        return self._from_start(x) / self.length

    def at(self, place: Any) -> np.ndarray:
        along = np.asarray(place) * self.length
        if not self.is_time:
            return self.start + along
        unit = "ns" if np.datetime_data(self.start.dtype)[0] == "ns" else "us"
        ticks = np.timedelta64(1, "D") / np.timedelta64(1, unit)
        return self.start + np.round(along * ticks).astype(f"timedelta64[{unit}]")

    def _from_start(self, x: np.ndarray) -> np.ndarray:
        """Subtracting first keeps the last digits of whole numbers beyond 2**53."""
        if not self.is_time:
            return (x - self.start).astype(float)
        start = self.start
        if abs(int(self.stop.astype(np.int64)) - int(start.astype(np.int64))) > 2**62:
            # Nanoseconds overflow after 292 years.
            x, start = (time.astype(f"{start.dtype.kind}8[us]") for time in (x, start))
        return (x - start) / np.timedelta64(1, "D")


def spelt(x: Any) -> str:
    """One NumPy number, date or duration, as a reader expects it."""
    if x.dtype.kind == "m":
        return str(pd.Timedelta(x[()])).removeprefix("0 days ")
    return str(np.datetime_as_string(x) if x.dtype.kind == "M" else x)


def _kind(x: Any) -> str:
    return {"M": "dates", "m": "durations"}.get(x.dtype.kind, "numbers")


def column(name: str, given: Any, times: bool = False) -> np.ndarray:
    """A vector of floats, with NaN for what is missing; with `times`, also of int64 or times.

    Times with a zone become UTC.
    """
    if np.ma.isMaskedArray(given):
        given = (
            np.where(given.mask, np.array(None), given.data)
            if np.ma.is_masked(given)
            else given.data
        )
    if not isinstance(given, pd.Series | pd.Index):
        try:
            given = np.atleast_1d(given)
        except ValueError as error:
            raise InputError(f"{name} must be one column of values.") from error
        if given.ndim > 2 or given.size != len(given):
            raise InputError(f"{name} must be one column of values, not shape {given.shape}.")
        given = given.ravel()
    series = pd.Series(given).infer_objects()
    if times and (found := _times(series)) is not None:
        return found
    if times and series.dtype == np.int64:
        return series.to_numpy()
    if series.dtype.kind in "cmM":
        raise InputError(f"{name} must hold real numbers, not {series.dtype}.")
    values = np.array(pd.Series(pd.to_numeric(series, errors="coerce")).astype(float))
    if (bad := np.isnan(values) & series.notna().to_numpy()).any():
        allowed = "numbers or dates (as text, like 2024-01-31)" if times else "numbers"
        raise InputError(
            f"{name} must hold {allowed}, but {rows(bad)} {series.iloc[bad.argmax()]!r}."
        )
    if np.isinf(values).any():
        raise InputError(
            f"{name} must be finite, but {rows(np.isinf(values))} infinity. Mark what is missing "
            "as NaN."
        )
    return values


def _times(series: pd.Series) -> np.ndarray | None:
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "period":
        series = series.dt.to_timestamp()
    elif kind == "string" and not series.dropna().str.match(r"\d{4}-\d\d").all():
        return None
    elif kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series).to_numpy()
    elif kind not in ("string", "date", "datetime", "datetime64"):
        return None
    try:
        return pd.to_datetime(series, utc=True, format="ISO8601").dt.tz_localize(None).to_numpy()
    except ValueError:
        return None


def rows(marked: Any) -> str:
    """Such as `rows 3, 8 (counted from 1) hold`, from a mask or from indices."""
    found = (np.flatnonzero(marked) if marked.dtype == bool else marked) + 1
    listed = ", ".join(map(str, found[:5])) + (f" and {len(found) - 5} more" * (len(found) > 5))
    if len(found) == 1:
        return f"row {listed} (counted from 1) holds"
    return f"rows {listed} (counted from 1) hold"
