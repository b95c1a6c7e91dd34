"""Whatever is written is read back, and whatever else gets a FormatError."""

import contextlib
import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hedgerow.formats.dialect import Dialect
from hedgerow.formats.errors import FormatError
from hedgerow.formats.images import read_frames, read_image
from hedgerow.formats.neighbours import read_neighbours
from hedgerow.formats.output import write_table
from hedgerow.formats.series import read_series
from hedgerow.formats.tables import read_table
from tests.formats.test_image_forms import COUNTS, FORMS

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
pick = st.sampled_from
CENTS = st.integers(-(10**10), 10**10)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


@st.composite
def spelt_tables(draw):
    rows = draw(st.lists(st.tuples(CENTS, st.none() | CENTS), min_size=3, max_size=8))
    point, group = draw(
        pick([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")])
    )
    gone, marks = draw(pick(["", "NA", "NaN", "n/a", "#N/A", "null", "-"])), {46: point, 44: group}
    names = draw(pick([["x", "y val"], ["X", "Y  Val"], [" x ", "y_val"]]))
    body = [[gone if x is None else f"{x / 100:,.2f}".translate(marks) for x in r] for r in rows]
    body.insert(draw(st.integers(0, len(body))), draw(pick([[], ["", ""]])))
    title, spare = (
        draw(pick([[], [["Résumé"]], [["Levels in 2024"], []]])),
        [""] * draw(pick([0, 1])),
    )
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=draw(pick(",;\t")),
        lineterminator=draw(pick(["\n", "\r\n", "\r"])),
        quoting=draw(pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows([*title, *(row + spare for row in (names, *body))])
    encoding = draw(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]))
    return text.getvalue().encode(encoding), np.array(rows, float) / 100


@seeded
@given(spelt_tables())
def test_a_table_in_any_spelling_comes_back(path, case):
    path.write_bytes(case[0])
    table = read_table(path)
    np.testing.assert_array_equal([table.column(x).numbers() for x in ("x", "y val")], case[1].T)


@seeded
@given(
    st.lists(
        st.dates(datetime.date(1950, 1, 1), datetime.date(2049, 1, 1)), min_size=1, max_size=5
    ),
    pick(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%B %d, %Y",
            "%d-%b-%y",
            "%m/%d/%y",
            "%d.%m.%y",
        ]
    ),
)
def test_dates_are_right_or_ask_for_their_order(path, dates, form):
    path.write_text("n;day\n" + "".join(f"1;{day:{form}}\n" for day in dates))
    for order in (None, "mdy" if form.startswith("%m") else "dmy"):
        try:
            found = read_table(path, Dialect(date_order=order)).column("day").numbers_or_dates()
        except FormatError as error:
            assert order is None and "--date-order" in str(error)  # noqa: PT017, PT018
        else:
            assert found.dt.date.tolist() == dates


@seeded
@given(
    st.binary(max_size=60) | st.text('0123456789xy,;.-/:"\t\r\n #eé²', max_size=60).map(str.encode)
)
def test_any_bytes_are_read_or_refused(path, content):
    path.write_bytes(content)
    for read in (read_series, read_image, lambda x: read_neighbours(x, ["1", "x"], Dialect(), [])):
        with contextlib.suppress(FormatError):
            assert read(path) is not None
    with contextlib.suppress(FormatError):
        table = read_table(path)
        for name in table.names:
            assert len(table.column(name).numbers_or_dates()) == len(table.lines)


@seeded
@given(
    pick(["u1", "i1", "f4", "f8"]).flatmap(
        lambda t: arrays(t, st.tuples(*[st.integers(2, 9)] * 2))
    ),
    pick([None, "lzw", "zlib"]),
)
def test_pixels_are_unchanged(path, values, compression):
    tifffile.imwrite(path, values, compression=compression, photometric="minisblack")
    np.testing.assert_array_equal(read_image(path).values, values)


@seeded
@given(
    pick(["PNG L", "PNG P", "TIFF lzw", "TIFF tiles", "NPY Fortran", "EDF i4", "CBF"]), st.data()
)
def test_a_changed_byte_never_gives_another_kind_of_error(path, form, data):
    FORMS[form](path, COUNTS)
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, min(len(content), 700) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    with contextlib.suppress(FormatError):
        values = read_frames(path)[0].values
        assert values.ndim in (2, 3)
        assert not form.startswith("PNG") or np.array_equal(values, COUNTS)  # it has checksums


@seeded
@given(st.lists(st.text('=+-@\t\r 1.Aa,"', min_size=1, max_size=5), min_size=1, max_size=4))
def test_written_text_is_never_a_formula(path, texts):
    write_table(path, {"id": np.array(texts), "number": np.full(len(texts), -1.5)})
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    assert [x.removeprefix("'") for x in table["id"]] == [x.replace("\r", " ") for x in texts]
    assert set(table["number"]) == {"-1.5"}
    for cell in table["id"]:
        assert not cell.lstrip().startswith(tuple("=+-@")) or np.isfinite(float(cell))
