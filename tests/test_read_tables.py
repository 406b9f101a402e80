"""CSV as people save it."""

import numpy as np
import pytest
from support import dense

import dnmf

VALUES = [[1234.5, 0, 2], [3, 4.25, 1e6]]
ROWS, COLUMNS = ["Zoë", "b, c"], ["año", "y", "z"]
CLEAN = 'name,año,y,z\nZoë,1234.5,0,2\n"b, c",3,4.25,1000000\n'
EUROPEAN = "name;año;y;z\nZoë;1.234,5;0;2\nb, c;3;4,25;1.000.000\n"
FORMS = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "crlf and blank lines": ("\r\n" + CLEAN.replace("\n", "\r\n\r\n") + ",,,\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "title": ("Sales, by year\n\n" + CLEAN).encode(),
    "padded title": ("Sales,,,\n,,,\n" + CLEAN).encode(),
    "european": EUROPEAN.encode(),
    "excel's hint": ("sep=;\n" + EUROPEAN).encode(),
    "spaces for thousands": EUROPEAN.replace(".", "\u00a0").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"').encode(),
    "tabs": EUROPEAN.replace(";", "\t").encode(),
    "no corner, as R writes": CLEAN.removeprefix("name,").encode(),
    "empty corner": CLEAN.removeprefix("name").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "a.CSV").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = dnmf.read(tmp_path / "a.CSV", **options)
    return dense(found.data).tolist(), found.row_names, found.column_names


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_table(content, tmp_path):
    assert read(tmp_path, content) == (VALUES, ROWS, COLUMNS)


def test_a_windows_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.encode("cp1252")) == (VALUES, ROWS, COLUMNS)
    assert read(tmp_path, "я,б\n1,2\n".encode("cp1251"), encoding="cp1251")[2] == ["я", "б"]


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        ("5,2\n3,4\n", None, None),
        ("5 2\n3   4", None, None),
        ("a,b\n5,2\n3,4\n", None, ["a", "b"]),
        ("p,5,2\nq,3,4\n", ["p", "q"], None),
        (",0,1\n0,5,2\n1,3,4\n", ["0", "1"], ["0", "1"]),
        ("id,a,b\n007,5,2\n8,3,4\n", ["007", "8"], ["a", "b"]),
        ("gene,a,b\nNA,5,2\nx,3,4\n", ["NA", "x"], ["a", "b"]),
    ],
)
def test_with_or_without_a_header_and_labels(content, rows, columns, tmp_path):
    assert read(tmp_path, content) == ([[5, 2], [3, 4]], rows, columns)


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("a,b\n1,2\n3,\n", "Line 3, cell 2 is empty.*missing=0", {"missing": 0}, [[1, 2], [3, 0]]),
        ("a;b\n1.234;2\n", "Line 2, cell 1.*decimal=", {"decimal": ","}, [[1234, 2]]),
        ("term,1,2\na,5,2\n", "header=True", {"header": True}, [[5, 2]]),
        (",10,20\n0,5,2\n", "header=True", {"header": True}, [[5, 2]]),
        ("0,1\n5.5,2\n", "header=True", {"header": True}, [[5.5, 2]]),
        ("p,7157,672\na,5,2\nb,1,2\n", "header=True", {"header": True}, [[5, 2], [1, 2]]),
        ("x,,\ny,5,2\n", "Line 1, cell 2 is empty", {"missing": 0}, [[0, 0], [5, 2]]),
        ("2020,2021\n5,2\n", "Line 1.*header=True", {"header": True}, [[5, 2]]),
    ],
)
def test_an_ambiguity_names_the_line_and_the_option(content, message, option, expected, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option)[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9\n7,8", "Line 5 has 2 cells"),
        ("a,b\n1,2\n1,2\n3,x\n", "Line 4, cell 2: 'x' is not a number"),
        ("a;b\n1,5;2\n3.5;2\n", "Line 3.*decimal"),
        ("id,a,b,c\ns,<LOD,<LOD,3\nt,1,2,1\nu,3,4,1\n", "Line 2, cell 2: '<LOD'"),
        ("", "empty"),
        ("a,b\n", "no rows"),
        (b"\x00\x01\x02\x00\x00\x00", "binary"),
    ],
)
def test_a_bad_table_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_stray_byte_spoils_nothing_else_and_a_row_of_totals_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252|'Total', is read as a sample") as caught:
        columns = read(tmp_path, b",\xc3\xa9,\xe9\na,1,2\nTotal,1,2\n")[2]
    assert (columns, len(caught)) == (["é", "é"], 2)


def test_a_very_wide_table_with_decimals_only_in_its_last_row(tmp_path):
    table = np.random.default_rng(0).integers(0, 9, (3, 50_000)).tolist()
    table[2] = [value + 0.1 for value in table[2]]
    header = ["", *(f"g{j}" for j in range(50_000))]
    lines = [header, *([f"r{i}", *map(str, row)] for i, row in enumerate(table))]
    assert read(tmp_path, "\n".join(map(",".join, lines))) == (
        table,
        ["r0", "r1", "r2"],
        header[1:],
    )
