import datetime

import numpy as np
import openpyxl
import pytest

from hedgerow.formats.errors import FormatError
from hedgerow.formats.tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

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


@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_CELLS", "MOST_BYTES"])
def test_limits_hold_for_text_and_workbooks(read, limit, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["Z9"] = "x", 1
    book.save(tmp_path / "far.xlsx")
    monkeypatch.setattr(f"hedgerow.formats.rows.{limit}", 5)
    for content in ("x,y\n" + "1,2\n" * 9, (tmp_path / "far.xlsx").read_bytes()):
        with pytest.raises(FormatError, match=r"too large.*limit is 5"):
            read(content)


def test_a_workbooks_numbers_do_not_follow_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], ["1,5", 1.234], ["2,5", 2.125]):
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    table = read_table(tmp_path / "table.xlsx")
    assert [table.column(name).numbers()[0] for name in "xy"] == [1.5, 1.234]
