import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hedgerow.formats.dialect import Dialect
from hedgerow.formats.errors import FormatError
from hedgerow.formats.tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, Dialect(**options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n1,1200.5\n2,\n3,-0.25\n",
        "x\ty\r\n1\t1200.5\r\n2\tNA\r\n3\t-0.25\r\n".encode("utf-16"),
        "\ufeffX; Y\n1;1.200,5\n2;\n\n3;−0,25\n;\n",
        'Growth in 2024\n\nx,y\n1,"1,200.5"\n2,#N/A\n3,-2.5e-1',
        "sep=|\nx|y|\n1|1200.5|\n2||\n3|-.25|\n",
        "x,y\n(s),[kg]\n1,1200.5\n# recalibrated\n2,--\n3,-0.25\n\nSource: the lab\n",
        "```csv\nx,y\n1,１２００．５\n2,\n3,-0.25\n```\n",
        "# x y\n1  1200.5\n2  nan\n3  -0.25\n",
        "é,x,y\ra,1,1200.5\rb,2,\rc,3,-0.25\r".encode("cp1252"),
    ],
)
def test_one_table_in_many_spellings(read, content):
    table = read(content)
    np.testing.assert_array_equal(table.column("x").numbers(), [1, 2, 3])
    np.testing.assert_array_equal(table.column("y").numbers(), [1200.5, np.nan, -0.25])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["day", "y"],
        [datetime.date(2024, 2, 1), 1.5],
        ["2024-02-03", None],
    ):
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    table = read_table(tmp_path / "table.xlsx")
    assert list(table.column("day").numbers_or_dates().dt.day) == [1, 3]
    np.testing.assert_array_equal(table.column("y").numbers(), [1.5, np.nan])


def test_what_is_ambiguous_needs_an_option(read):
    content = "x;y\n01/02/2024;1.234\n03/02/2024;2.500\n"
    with pytest.raises(FormatError, match=r"line 2.*--date-order"):
        read(content).column("x").numbers_or_dates()
    with pytest.raises(FormatError, match="--decimal"):
        read(content).column("y").numbers()
    table = read(content, decimal="comma", date_order="dmy")
    assert list(table.column("x").numbers_or_dates().dt.month) == [2, 2]
    assert list(table.column("y").numbers()) == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,y\n1,2\n2,3,5\n3,4\n", "line 3: it has 3 cells"),
        ("x,y\n1,2\n2,3\n3", "line 4: it has 1 cell"),
        ("x,y\n1,2\n2,high\n", "line 3, column 'y': 'high' is not a number"),
        ('x,y\n1,"2\n2,3\n', "quote"),
        ("x,z\n1,2\n", "no column 'y'. Its columns are 'x', 'z'"),
        ("y,y\n1,2\n", "2 columns named"),
        ("x,y\n1,2\0\n2,34\n", "NUL"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a table"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(FormatError, match=message):
        read(content).column("y").numbers()


def test_one_column_of_dates_is_not_cut_at_its_spaces(read):
    assert read("day\n15 Jan 2024\n2 Feb 2024\n").column("day").numbers_or_dates().dt.day[1] == 2


def test_categories_that_look_alike_are_pointed_out(read):
    table = read("n,kind\n1,urban\n2,Urban\n")
    assert table.column("kind").categories() == ["urban", "Urban"]
    assert table.notes == ["In 'kind', 'urban' and 'Urban' are two categories."]
    assert len({*read("n,kind\n1,é a\n2,e\u0301\xa0a\n").column("kind").categories()}) == 1
    assert read("n,kind\n1,a 10³\n2,a 103\n").column("kind").categories() == ["a 10³", "a 103"]


@pytest.mark.parametrize("limit", ["rows.MOST_ROWS", "rows.MOST_CELLS", "text.MOST_BYTES"])
def test_limits_hold_for_any_separator_and_for_workbooks(read, limit, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for _ in range(300):
        book.active.append([1, 2])
    book.save(tmp_path / "long.xlsx")
    monkeypatch.setattr(f"hedgerow.formats.{limit}", 5)
    for content in ("1,2\n" * 300, "1  2\n" * 300, (tmp_path / "long.xlsx").read_bytes()):
        with pytest.raises(FormatError, match=r"too large.*limit is 5"):
            read(content)


def test_a_workbooks_numbers_do_not_follow_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], ["1,5", 1.234], ["2,5", 2.125]):
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    table = read_table(tmp_path / "table.xlsx")
    assert [table.column(name).numbers()[0] for name in "xy"] == [1.5, 1.234]


def test_an_encoding_is_named_and_can_be_set(read):
    content = "town,y\nŁódź,1\nKraków,2\n".encode("cp1250")
    assert "cp1252" in read(content).notes[0]
    assert read(content, encoding="cp1250").column("town").text() == ["Łódź", "Kraków"]
    assert not read("town,y\nŁódź,1\n").notes


def test_the_layout_can_be_set(read):
    table = read("1,2,3\n4,5,6\nx:y\n1:2\n3:4\n", separator=":", skip_rows=2)
    assert (table.column("y").numbers().tolist(), list(table.lines)) == ([2, 4], [4, 5])


def test_a_category_may_be_called_average_but_a_summary_row_is_refused(read):
    read("id,rank,y\na,good,1\nb,poor,5\nc,average,4\n").refuse_total()
    for last in ("Total,6", "Average,3"):
        with pytest.raises(FormatError, match="sums up"):
            read(f"id,y\na,1\nb,5\n{last}\n").refuse_total()


def test_a_quoted_footer_and_a_huge_cell(read):
    table = read(
        f'id\ty\tshape\na\t1\t{"9 " * 10**5}\nb\t2\t\n"---"\n"Dataset: deaths"\n"1. Why"\n'
    )
    assert table.column("y").numbers().tolist() == [1, 2]


def test_named_values_are_missing(read):
    content = "x,y\n1,Suppressed\n2,-7.0\n3,4\n"
    with pytest.raises(FormatError, match="--missing"):
        read(content).column("y").numbers()
    table = read(content, missing=("suppressed", "-7"))
    np.testing.assert_array_equal(table.column("y").numbers(), [np.nan, np.nan, 4])
    assert "2 cells" in table.notes[0]


def test_a_point_beside_whole_numbers_may_set_thousands_apart(read):
    with pytest.raises(FormatError, match="--decimal"):
        read("x\ty\n1\t950\n2\t2.413\n").column("y").numbers()
    assert read("x\ty\n1\t0.950\n2\t2.413\n").column("y").numbers().tolist() == [0.95, 2.413]


@pytest.mark.parametrize(
    ("cell", "form", "expected"),
    [
        ("2024-11-03 14:00 GMT+02:00", None, "2024-11-03 12:00Z"),
        ("11/23/2024 07:00:00 AM UTC-5", None, "2024-11-23 12:00Z"),
        ("Sun Nov 03 2024 17:30:00 GMT+0530 (India Standard Time)", None, "2024-11-03 12:00Z"),
        ("2024-11-03T13:00:00+01:00", None, "2024-11-03 12:00Z"),
        ("2021-W01", None, "2021-01-04"),
        ("2023 Q3", None, "2023-07-01"),
        ("20240110", "%Y%m%d", "2024-01-10"),
        ("202053", "%G%V", "2020-12-28"),
        ("202301", "%Y%E", "2023-01-01"),
        ("20233", "%Y%q", "2023-07-01"),
        ("45301", "sheet", "2024-01-10"),
    ],
)
def test_dates(read, cell, form, expected):
    found = read(f"date;y\n{cell};1\n", date_format=form).column("date").numbers_or_dates()
    assert found[0] == pd.Timestamp(expected)


@pytest.mark.parametrize("cells", ["20240110 20240131", "202227 202301", "202401 202412"])
def test_numbers_that_could_be_dates_need_a_format(read, cells):
    content = "x,y\n" + "".join(f"{cell},1\n" for cell in cells.split())
    with pytest.raises(FormatError, match="--date-format"):
        read(content).column("x").numbers_or_dates()
    found = read(content, date_format="number").column("x").numbers_or_dates()
    assert found.tolist() == list(map(int, cells.split()))


@pytest.mark.parametrize("cells", ["1990 2024", "202227 202260", "1700000000 1700000061"])
def test_numbers_that_are_no_dates_stay_numbers(read, cells):
    found = read("x,y\n" + "".join(f"{x},1\n" for x in cells.split())).column("x")
    assert found.numbers_or_dates().tolist() == list(map(int, cells.split()))


def test_times_of_day_run_on_past_midnight(read):
    found = read("t,y\n22:30,1\n11:45 PM,2\n00:15:30,3\n").column("t").numbers_or_dates()
    assert found.dt.total_seconds().tolist() == [81_000, 85_500, 87_330]


def test_a_workbooks_sheets_hidden_rows_and_bare_formulas(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["read me"])
    sheet = book.create_sheet("Data")
    for row in (["t", "y"], [datetime.time(9, 2), 1], [datetime.time(9, 3), "=B2*2"]):
        sheet.append(row)
    sheet.row_dimensions[2].hidden = True
    book.save(tmp_path / "book.xlsx")
    content = (tmp_path / "book.xlsx").read_bytes()
    for name in ("data", "2"):
        table = read(content, sheet=name)
        assert table.column("t").numbers_or_dates().dt.total_seconds().tolist() == [32_520, 32_580]
        assert all(word in " ".join(table.notes).lower() for word in ("hidden", "formula"))
    with pytest.raises(FormatError, match="Its sheets are 'Sheet', 'Data'"):
        read(content, sheet="other")
