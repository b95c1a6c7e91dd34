"""Read a column of dates or times, by pandas, with one format for all its cells.

Cells come as a Series of text, indexed by their places in the column.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .dialect import Dialect

_LAST_YEAR = 2049  # of those written with two digits
_MIDNIGHT = np.datetime64("1900-01-01")  # the day that a format without one gives
_MONTH = r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IDLE = r"(?i)\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\(.*\)|\b(?:at|of)\b"
_TIME = re.compile(
    r"(?i)(?:(?<=\d)T|(?<![\d:]))(?P<hour>\d+):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>Z\b|UTC|GMT)? ?(?:(?P<sign>[+-])(?P<ahead>\d\d?):?(?P<part>\d\d)?(?!\d))?"
)
_LOOKS = re.compile(
    r"(?i)\d{1,4}([-/.]) ?\d\d?\1 ?\d{2,4}(?![\d.])|\d{4}([-/.])\d\d?\2\d(?!\d)|\d{8}T\d"
    r"|(\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?[WQM]\d\d?(-\d)?|Q\d[-/ ]?\d{4})$|\d+:\d\d(?!\d)"
    rf"|(?:[a-z]{{3,9}}[ ,.]+)?(?:\d+(?:st|nd|rd|th)?[ ./-]*(?:of )?)?{_MONTH[4:]}[ ,./-]*\d\d?"
)
# After each run of marks has become a space. Two-digit years come last, or need --date-format.
_FORMS = (
    *("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y"),
    *("%Y %m", "%m %Y", "%Y %b", "%b %Y", "%Y M %m", "%Y W %V", "%Y Q %q", "Q %q %Y"),
)
_ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}
# The formats that make a date look like a whole number, by its digits.
_DISGUISES = {
    5: ("%Y%q",),
    6: ("%Y%m", "%Y%V", "%y%m%d"),
    7: ("%Y%j",),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


class Unreadable(Exception):
    """Its arguments are a cell's place, and what is wrong with that cell."""


def looks_like_date(cell: str) -> bool:
    return bool(_LOOKS.match(cell))


def parse(cells: Any, dialect: Dialect, note: Callable[[str], None]) -> Any:
    """Dates, in UTC if they have a zone; or, for times of day alone, durations from midnight."""
    import pandas as pd

    if form := dialect.date_format:
        found = _by_format(cells.str.replace(r"^(\d+)\.0$", r"\1", regex=True), form)
        _require(found.notna(), f"does not match --date-format {form}")
        return found if re.search("%[dejmbBUWVEq]|%[YyG]|sheet", form) else found - _MIDNIGHT
    if cells.str.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?|\d{8}T\d+").all():
        found = pd.to_datetime(cells, format="ISO8601", errors="coerce")  # ten times as fast
        if found.notna().all():
            return found
    clock, days = cells.str.extract(_TIME), cells.str.replace(_TIME, " ", n=1, regex=True)
    if not days.iloc[0].strip():
        _require(days.str.strip() == "", "is not a time of day, as the first one is")
        return _past_midnight(_since_midnight(clock), note)
    zoned = clock["zone"].notna() | clock["sign"].notna()
    _require(zoned == zoned.iloc[0], "mixes times with and without a zone")
    _require(~(clock["hour"].astype(float) > 24), "is not a date")
    found = _days(days, dialect.date_order, note) + _since_midnight(clock)
    return found.dt.tz_localize("UTC") if zoned.iloc[0] else found


def refuse_disguised(values: np.ndarray, name: str) -> None:
    """Numbers that could all be dates would be spaced wrongly, or labelled so."""
    import pandas as pd

    places = np.flatnonzero(np.isfinite(values))
    known = np.unique(values[places])
    if not len(known) or known[0] < 1900 or known[-1] >= 1e14:
        return
    known, forms = known[:: -(-len(known) // 2000)], []
    if (known % 1 == 0).all():
        digits = len(f"{known[-1]:.0f}")
        cells, forms = [f"{x:0{digits}.0f}" for x in known], [*_DISGUISES.get(digits, ())]
    else:
        cells, forms = [f"{x:.2f}" for x in known], ["%Y.%m"] * np.allclose(known, known.round(2))
    dated = {form: _by_format(pd.Series(cells, dtype=object), form) for form in forms}
    forms = [form for form, x in dated.items() if x.dt.year.between(1900, 2099).all()]
    if re.search("(?i)dat(e|um)|day|time", name) and known[0] > 18_000 and known[-1] < 60_000:
        forms.append("sheet")
    if forms:
        meant = {"%Y%V": " for weeks", "%Y%q": " for quarters", "sheet": " for day numbers"}
        listed = ", ".join(f"--date-format {x}{meant.get(x, '')}" for x in forms)
        raise Unreadable(
            places[0], f"could be a date or a number. Say which: {listed}, or --date-format number"
        )


def _require(holds: Any, problem: str) -> None:
    if not holds.all():
        raise Unreadable(int(holds.idxmin()), problem)


def _by_format(cells: Any, form: str) -> Any:
    """NaT where a cell does not match. A week or a quarter is its first day."""
    import pandas as pd

    if form == "sheet":
        days = pd.Series(pd.to_numeric(cells.str.replace(",", "."), errors="coerce"))
        since = pd.to_timedelta(days.where(days.between(61, 100_000)), "D").dt.round("ms")
        return since + pd.Timestamp("1899-12-30")
    if re.search("%[VEq]", form) and not re.search("%[uwaA]", form):
        return _periods(cells, form)
    if re.search("%[UW]", form) and not re.search("%[uwaA]", form):
        cells, form = cells + (" 1" if "%W" in form else " 0"), f"{form} %w"
    try:
        zoned = bool(re.search("%[zZ]", form))
        found = pd.to_datetime(cells, format=form, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise Unreadable(
            cells.index[0], f"cannot be read by that --date-format ({error})"
        ) from None
    early = found - pd.DateOffset(years=100) if "%y" in form else found
    late = found + pd.DateOffset(years=100) if "%y" in form else found
    return found.mask(found.dt.year > _LAST_YEAR, early).mask(found.dt.year < 1950, late)


def _periods(cells: Any, form: str) -> Any:
    """Week 1 holds 4 January. It starts on a Monday for ISO's %V, and on a Sunday for CDC's %E."""
    import pandas as pd

    pattern = re.sub("%[YG]", r"(?P<year>\\d{4})", re.escape(form), count=1)
    pattern = re.sub("%[VEq]", r"(?P<number>\\d\\d?)", pattern, count=1)
    parts = cells.str.extract(f"(?i)^{pattern}$").reindex(columns=["year", "number"]).astype(float)
    year, number = parts["year"].where(parts["year"].between(1700, 2200)), parts["number"]
    month = 3 * number - 2 if "%q" in form else 1
    start = pd.DataFrame({"year": year, "month": month, "day": 1 if "%q" in form else 4})
    found = pd.to_datetime(start, errors="coerce")
    if "%q" in form:
        return found
    found += pd.to_timedelta(7 * (number - 1) - (found.dt.day_of_week + ("%E" in form)) % 7, "D")
    return found.where((found + pd.Timedelta(days=3)).dt.year == year)


def _days(cells: Any, order: str | None, note: Callable[[str], None]) -> Any:
    cells = cells.str.replace(_IDLE, " ", regex=True).str.replace(_MONTH, r"\1", regex=True)
    cells = cells.str.findall(r"\d+|[^\W\d_]+").str.join(" ")
    forms = (*_FORMS, *(x for name, own in _ORDERS.items() if order in (name, None) for x in own))
    readings = {x: _by_format(cells, x) for x in forms if _by_format(cells[:1], x).notna().all()}
    advice = "Name the format with --date-format, such as '%d.%m.%Y %H:%M'"
    if not readings:
        raise Unreadable(cells.index[0], f"is not a date in a known form. {advice}")
    form = max(readings, key=lambda x: readings[x].count())
    _require(readings[form].notna(), f"is not a date in the form of the first one. {advice}")
    if form.endswith("%y") and "%b" not in form and not order:
        raise Unreadable(
            cells.index[0],
            "has a two-digit year, which could come first or last. If it comes last, give "
            "--date-order dmy or mdy; otherwise give --date-format",
        )
    for other in (x for x in readings.values() if x.notna().all()):
        _require(
            other == readings[form],
            "could have the day or the month first. Say which with --date-order dmy or mdy",
        )
    if "%y" in form:
        note(f"Two-digit years are taken as {_LAST_YEAR - 99} to {_LAST_YEAR}.")
    return readings[form]


def _since_midnight(clock: Any) -> Any:
    """Less the zone's lead on UTC. In `GMT+02:00`, as in `+02:00`, the clock is ahead."""
    import pandas as pd

    numbers = clock[["hour", "minute", "second", "ahead", "part"]].replace(",", ".", regex=True)
    hour, minute, second, ahead, part = (x.astype(float).fillna(0) for _, x in numbers.items())
    hour = hour.where(clock["half"].isna(), hour % 12 + 12 * clock["half"].isin(["p", "P"]))
    _require(hour < 1e6, "is not a time")
    minutes = 60 * hour + minute - np.where(clock["sign"] == "-", -1, 1) * (60 * ahead + part)
    return pd.to_timedelta(((60 * minutes + second) * 1e6).round().astype("int64"), "us")


def _past_midnight(times: Any, note: Callable[[str], None]) -> Any:
    """A record that runs on through one midnight, and for less than a day, is kept in its order."""
    day, steps = np.timedelta64(1, "D"), times.diff()
    back = steps < -day / 2
    if back.sum() != 1 or (steps < 0 * day).sum() != 1 or times.iloc[-1] > times.iloc[0]:
        return times
    note("The times run past midnight, so the later ones are given from 24:00 on.")
    return times + back.cumsum() * day
