"""Formats and layouts: a file as people save it gives the same series as a clean one."""

import io
import subprocess
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from files.reading import load, notes_of

import jaxcp

CLEAN = "year,flow\n1871,1120.5\n1872,963.25\n1873,\n1874,-12.0\n1875,1210.0\n"
YEARS, FLOW = [1871, 1872, 1873, 1874, 1875], [1120.5, 963.25, np.nan, -12.0, 1210.0]
BODY = CLEAN.partition("\n")[2]
ALIGNED = "year    flow\n1871  1120.5\n1872  963.25\n1873\n1874   -12.0\n1875  1210.0\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()),
    "semicolons": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1120", "1.120"),
    "grouped by spaces": EUROPEAN.replace("1120", "1\u00a0120"),
    "grouped by commas": CLEAN.replace("1120.5", '"1,120.5"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "aligned": ALIGNED,
    "aligned, decimal commas": ALIGNED.replace(".", ",").replace("1873", "1873      NA"),
    "aligned, name with spaces": ALIGNED.replace("    flow", "  Flow (m3/s)"),
    "aligned, title and footer": f"Nile flow at Aswan\n\n{ALIGNED}\nRevised in 1978\n",
    "aligned, ruled": ALIGNED.replace("flow\n", "flow\n----  ------\n"),
    "title": "The Nile, at Aswan, Egypt\n\n" + CLEAN,
    "details": "Station,Aswan\nLatitude,24.1\nExported,2020-01-31\n" + CLEAN,
    "comments": '# a 5" gauge, read daily\n' + CLEAN.replace("1874", "# moved\n1874"),
    "comments by %": "% The Nile\n% 1871 to 1875\n" + CLEAN,
    "comments by a word": "HDR The Nile\nHDR\nHDR 1 year\nHDR 2 flow in 1871\n" + ALIGNED,
    "comments by slashes": "// Nile, Aswan\n" + CLEAN.replace("1874", "// moved\n1874"),
    "header in a comment": "# The Nile\n#\n# " + CLEAN,
    "no header": BODY,
    "title and no header": "The Nile\n" + BODY,
    "units": "year,flow\nyr,m3/s\n" + BODY,
    "wordy units": "year,flow\nYYYY,10^8 cubic metres\n" + BODY,
    "no units": "year,flow\n,-\n" + BODY,
    "doubled tabs": "year\tflow\n" + BODY.replace("1873,", "1873,NA").replace(",", "\t\t"),
    "groups": ",Gauge\n" + CLEAN,
    "empty rows": CLEAN.replace("1872", "\n,\n  \n1872") + ",\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("1874", "year,flow\n1874"),
    "footer": CLEAN + "Total,3281.75\n\nSource: Cobb, a paper\n",
    "capitals": CLEAN.upper(),
    "NA": CLEAN.replace("1873,", "1873,NA"),
    "spreadsheet error": CLEAN.replace("1873,", "1873,#DIV/0!"),
    "minus sign": CLEAN.replace("-", "−"),
    "pandas index": ",year,flow\n" + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split())),
    "R row names": '"year" "flow"\n'
    + "".join(f'"{i + 1}" {y} {v}\n' for i, (y, v) in enumerate(zip(YEARS, FLOW, strict=True))),
}


def check(data):
    series = data.series()
    assert series.index.tolist() == YEARS
    np.testing.assert_array_equal(series, FLOW)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_series(form):
    check(load(SAME[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_forms(encoding):
    data = load(CLEAN.replace("flow", "débit").encode(encoding))
    check(data)
    assert (data.index.name, data.series().name) == ("year", "débit")


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Température °C"), ("cp1251", "Средний годовой расход воды")]
)
def test_a_guessed_code_page_is_noted(encoding, name):
    data = load(CLEAN.replace("flow", name).encode(encoding))
    assert data.series().name == name
    assert "--encoding" in data.notes[0]


def test_a_given_encoding_is_obeyed():
    data = load(CLEAN.replace("flow", "Přítok").encode("cp1250"), encoding="cp1250")
    assert data.series().name == "Přítok"


def test_a_path_reads_like_its_bytes(tmp_path):
    (path := tmp_path / "my data.CSV").write_text(CLEAN)
    assert jaxcp.read(path).equals(load(CLEAN).series())
    with pytest.raises(ValueError, match=r"cannot read .*absent"):
        jaxcp.read(tmp_path / "absent.csv")


def test_skipped_lines_are_noted():
    notes = notes_of("The Nile\nat Aswan\n\nin Egypt\n" + CLEAN + "Total,3281.75\n")
    assert [note[:12] for note in notes] == ["lines 1 to 4", "line 11 is n"]
    assert notes_of(CLEAN) == []


@pytest.mark.parametrize("gap", ["", '""', "NA", "#N/A", "---"])
@pytest.mark.parametrize("header", ["", "flow\n", "# flow\n", "Flow of the Nile\nflow\n"])
def test_a_gap_in_a_single_column_keeps_its_place(header, gap):
    series = load(f"{header}4.5\n3\n{gap}\n7\n8\n9\n\n\n").series()
    np.testing.assert_array_equal(series, [4.5, 3, np.nan, 7, 8, 9])
    assert series.index.tolist() == list(range(6))


def test_bare_separators_are_a_gap_where_rows_have_no_labels():
    np.testing.assert_array_equal(load("a,b\n1,2\n,\n\n3,4\n").panel()["a"], [1, np.nan, 3])


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize("layout", ["year,flow", "flow,year", "flow", "site,flow", "year flow"])
@pytest.mark.parametrize("cell", ["trace", "M"])
def test_a_bad_cell_is_never_taken_for_a_header_or_footer(layout, row, cell):
    lines = [layout]
    for i in range(5):
        line = layout.replace("year", str(1900 + i)).replace("site", f"S{i}")
        lines.append(line.replace("flow", cell if i == row else f"{i}.5"))
    with pytest.raises(ValueError, match=rf"line {row + 2}: '{cell}' in column 'flow'.*--na"):
        load("\n".join(lines)).series()


def test_names_may_be_numbers():
    assert load("site,2001,2002\nA,1,2\nB,3,4\nC,5,6\n").series("2002").tolist() == [2, 4, 6]


def test_a_row_that_is_commented_out_is_noted():
    assert "line 3" in notes_of(CLEAN.replace("1872", "#1872"))[0]


def test_whole_numbers_without_a_header_are_two_columns():
    assert load("1871,1120\n1872,963\n1873,900\n").series().tolist() == [1120, 963, 900]


def test_names_may_span_comment_lines():
    text = (
        "# Missing months are -99.99, as noted.\n#\n"
        "#          mean    smoothed   #days\n"
        "#          level   (5 yr)\n"
        "1990  11    3.25     3.50       30\n"
        "1990  12    3.75     3.25       31\n"
        "1991   1    4.25     3.75       29\n"
    )
    data = load(text)
    assert list(data.panel()) == ["mean level", "smoothed", "days"]
    assert data.index[2] == datetime(1991, 1, 1)


def test_aligned_blanks_stay_in_their_column():
    text = "site         a     b\nLong Lake  1.5   2.5\nTarn             3.5\nMere       4.5\n"
    np.testing.assert_array_equal(load(text).panel(), [[1.5, 2.5], [np.nan, 3.5], [4.5, np.nan]])


def test_sites_may_start_with_a_hash_or_span_lines():
    text = 'site,tp\nA,1.5\n#2,2.5\n"Long\nLake",3.5\nD,4.5\n'
    assert load(text).series().tolist() == [1.5, 2.5, 3.5, 4.5]


def test_workbook():
    rows = [[None, y, None if np.isnan(v) else v] for y, v in zip(YEARS, FLOW, strict=True)]
    rows[1][2] = "963,25"  # typed as text
    data = workbook(Notes=[["About"]], Nile=[[None, "The Nile"], [], [None, "Year", "Flow"], *rows])
    check(load(data))
    check(load(data, sheet="nile"))
    check(load(data, sheet=3))


def test_workbook_dates_gaps_and_line_numbers():
    dated = [["when", "y"], *([datetime(2000, month, 1), 1.234] for month in (1, 2, 3))]
    data = workbook(A=dated, B=[[], ["y"], [1], [], [2], [3], ["x"], [4]])
    assert load(data, sheet="A").series().to_dict() == {row[0]: 1.234 for row in dated[1:]}
    with pytest.raises(ValueError, match="line 7: 'x'"):
        load(data, sheet="B").series()
    np.testing.assert_array_equal(
        load(data, sheet="B", na="x").series(), [1, np.nan, 2, 3, np.nan, 4]
    )
    with pytest.raises(ValueError, match="--sheet with one of A, B"):
        load(data).series()
    with pytest.raises(ValueError, match="--sheet 'C' is not"):
        load(data, sheet="C").series()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no data rows"),
        ("year,flow\n", {}, "no data rows"),
        ("year,flow\n1871,1120,5\n1872,963,2\n", {}, "line 2: .* has 3 cells but the table has 2"),
        (CLEAN.replace("1120", "1,120"), {}, "line 2: .* has 3 cells"),
        ('site,y\n"A,1\nB,2\nC,3\n', {}, "line 2: a quote"),
        ('site,y\n",1\nB,2\n",3\n', {}, "line 2: a quote"),
        ("a b c\n1 2 3\n100 20\n4 5 6\n", {}, "line 3: .*write NA"),
        (CLEAN.replace("1873,", "gauge moved"), {}, "line 4: 'gauge moved'"),
        (b"PK\x03\x04 and no more", {}, "save it as xlsx or CSV"),
        (bytes(range(256)), {}, "not text"),
        ("é,è\n1,2\n".encode() + b"3,\xe9\n", {}, "line 3: byte 0xe9.*--encoding"),
        (CLEAN, {"encoding": "klingon"}, "--encoding 'klingon'"),
        (CLEAN, {"decimal": ";"}, "--decimal must be"),
        (CLEAN, {"sheet": 1}, "--sheet is for xlsx"),
    ],
)
def test_errors_are_one_line_and_name_the_cause(content, options, message):
    with pytest.raises(ValueError, match=message) as error:
        load(content, **options).series()
    assert "\n" not in str(error.value)


def test_reading_does_not_import_jax():
    code = "import sys, jaxcp.files.read; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
