"""The table reader: files as people save them."""

import gzip
import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.tables.cells import read_number
from _grhmc_shared.tables.table import Table

CLEAN = "größe,kind,y\n1234.5,a,-1\n2.25,b,0.5\n3,a,1000\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Measurements, 2024\n\n" + CLEAN,
    "padded title": "Measurements,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "case and spaces": CLEAN.replace("kind,y", " KIND , Y "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000", '"1,000"'),
    "european thousands": SEMICOLONS.replace("1234", "1.234").replace("1000", "1.000"),
    "spaced thousands": SEMICOLONS.replace("1234", "1\u00a0234").replace("-1", "\u22121"),
    "full-width digits": CLEAN.replace("2.25", "\uff12\uff0e\uff12\uff15"),
    "index": ",größe,kind,y\n0,1234.5,a,-1\n1,2.25,b,0.5\n2,3,a,1000\n",
    "unnamed index": "Unnamed: 0,größe,kind,y\n7,1234.5,a,-1\n1,2.25,b,0.5\n2,3,a,1000\n",
}


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, **options)

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(table, name):
    found = table(VARIANTS[name])
    assert len(found.names) == 3
    values = found.frame(["größe", "kind", "y"]).to_numpy().tolist()
    assert values == [[1234.5, "a", -1], [2.25, "b", 0.5], [3, "a", 1000]]


@pytest.mark.parametrize(
    "text", ["return\n0,5\n-1,25\n", "Pound\nreturn\n0.5\n-1.25", "0.5\n-1.25\n"]
)
def test_one_column(table, text):
    found = table(text)
    assert found.column(found.names[0]).tolist() == [0.5, -1.25]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_dates(table, spelling):
    days = pd.date_range("2021-02-10", periods=30)
    found = table("Date,x\n" + "".join(f"{day.strftime(spelling)},1.5\n" for day in days))
    assert list(found.column("date")) == list(days)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,\n5,6\n", "row 3, column 'y': the cell is empty"),
        ("x,y\n1,NA\n3,4\n5,6\n", "row 2, column 'y': 'NA' marks a missing value"),
        ("x,y\n1,2\n3,4\n5,six\n7,8\n", "row 4, column 'y': 'six' is not a number"),
        ("x;y\n1;1.234\n2;5.678\n", "row 2, column 'y': '1.234' is ambiguous.*--decimal"),
        ("x,y\n1,01/02/2024\n2,01/03/2024\n", "row 2, column 'y'.*ambiguous.*--dates dmy"),
        ("d,y\n2024-01-30,oops\n2024-01-31,2\n2024-02-01,3\n", "row 2, column 'y': 'oops'"),
        ("k,y\na,oops\nb,2\na,3\nb,4\n", "row 2, column 'y': 'oops'"),
        ("y\n#DIV/0!\n2\n3\n4\n", "row 2, column 'y': '#DIV/0!' is not a number"),
        ("y\ninf\n2\n3\n4\n", "row 2, column 'y': 'inf' is not a number"),
        ("x,y\n1,\n2,\n3,\n", "row 2, column 'y': the cell is empty"),
        ("x,z\n1,2\n3,4\n", "no column 'y'. Its columns are 'x', 'z'"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "row 3: there are 3 cells"),
        ("y,y\n1,2\n", "two columns are named 'y'"),
        ("x,y\n", "no rows"),
        (b"PK\x03\x04", "as .xlsx or as CSV"),
    ],
)
def test_faults_are_located(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text).column("y")


def test_options_settle_ambiguity(table):
    assert table("x;y\n1;1.234\n2;5\n", decimal=",").column("y").tolist() == [1234, 5]
    assert table("x,y\n1,01/02/2024\n", dates="mdy").column("y").iloc[0] == pd.Timestamp(
        "2024-01-02"
    )


def test_indicators_constants_and_new_levels():
    x = pd.DataFrame({"kind": ["b", "A", "c", "a "], "size": [1, 2, 3, 4]})
    columns = Columns.of(x)
    assert columns.names == ["kind=b", "kind=c", "size"]
    assert columns.encode(x.iloc[:, ::-1]).tolist() == [[1, 0, 1], [0, 0, 2], [0, 1, 3], [0, 0, 4]]
    with pytest.raises(ValueError, match="Row 0, column 'kind': 'z' did not occur"):
        columns.encode(x.assign(kind="z"))
    with pytest.warns(UserWarning, match="'size', which is constant"):
        Columns.of(x.assign(size=1)).note_ignored()


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_grouping(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert read_number(text, marks[1]) == float(f"{value:.4f}")


FRAME = pd.DataFrame({"depth": [1.5, 2.0, 3.25, 4.0], "load": [10.0, 20.5, 31.0, 7.0]})
TEXT = FRAME.to_csv(index=False)


def as_bytes(write):
    buffer = io.BytesIO()
    write(buffer, index=False)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (TEXT.replace("load\n", "load\n[m],kN/m2\n"), "units on line 2"),
        (TEXT.replace("load\n", "load\n-,-\n"), "units on line 2"),
        (TEXT + "Total,68.5\n", "totals on line 6"),
        (TEXT + "10.75,68.5\n", "totals on line 6"),
        (TEXT + "Sum,68.5\nMean,17.125\n", "totals on line 6, 7"),
        (TEXT + "Source: a survey\n", "footnote on line 6"),
        (gzip.compress(TEXT.encode()), None),
        (as_bytes(FRAME.to_excel), None),
        (as_bytes(FRAME.to_parquet), None),
    ],
    ids=range(9),
)
def test_other_forms_of_one_table(table, content, note):
    read = table(content)
    assert read.frame(read.names).reset_index(drop=True).equals(FRAME)
    assert [note in each for each in read.notes] == [True] * bool(note)


def test_a_level_named_total_is_data(table):
    assert len(table("kind,y\npartial,1\nnone,5\npartial,2\ntotal,4\n").column("y")) == 4


@pytest.mark.parametrize("mark", ["<NA>", "None", "N.A.", "missing", "\\N"])
def test_marks_of_a_missing_number(table, mark):
    read = table(f"x,y\n1,1\n{mark},2\n3,3\n", keeps_missing=True)
    assert read.column("x").isna().tolist() == [False, True, False]


def test_sheets(table):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        for name, factor in (("first", 1), ("Second", 2)):
            (factor * FRAME).to_excel(book, sheet_name=name, index=False)
    assert table(buffer.getvalue(), sheet="second").column("load").max() == 62
    assert "--sheet" in table(buffer.getvalue()).notes[0]
    with pytest.raises(ValueError, match="Its sheets are"):
        table(buffer.getvalue(), sheet="third")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1251", "цена,вес"),
        ("gbk", "温度,压力"),
        ("cp932", "身長,体重"),
        ("cp949", "온도,압력"),
        ("cp1252", "größe,höhe"),
        ("cp1252", "durée,y"),
        ("cp1252", "T °C,µm"),
        ("cp1251", "температура °C,вес"),
    ],
)
def test_code_pages(table, encoding, header):
    read = table(f"{header}\n1,2\n3,4\n".encode(encoding))
    assert read.names == header.split(",")
    assert "read as" in read.notes[0]


def test_a_stray_byte_garbles_nothing_else(table):
    read = table("größe,ort\n1,Köln\n2,".encode() + b"Orl\xe9ans\n")
    assert (read.names[0], list(read.column("ort"))) == ("größe", ["Köln", "Orléans"])
