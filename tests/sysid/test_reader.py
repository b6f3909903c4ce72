import numpy as np
import pytest
from numpy import nan

from torch_ekf.sysid.reader import RecordError, read_experiments, read_record

PLAIN = "u,y,note\n0.5,1234.5,café\n-1.25,,ok\n2,3e-05,\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")

SAME_RECORD = {
    "plain": PLAIN,
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "aligned with spaces": "# u     y\n  0.5  1234.5\n# a pause\n-1.25    #N/A \n  2    3e-05\n",
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 little-endian, no mark": PLAIN.encode("utf-16-le"),
    "utf-16 big-endian, no mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "cp1252": PLAIN.encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "units": PLAIN.replace("note\n", "note\n[m³/h],1/s,\n"),
    "some units": GERMAN.replace("note\n", "note\n;°C\n"),
    "no last newline": PLAIN.rstrip(),
    "title": 'Input u and output y of the 3" valve, day 2\n\n' + PLAIN,
    "header case and spaces": PLAIN.replace("u,y", " U , Y\u00a0"),
    "blank rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "comment": PLAIN + "# end of test\n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "quoted": '"u","y"\n"0,5", "1234,5"\n"-1,25",""\n"2","3e-05"\n',
    "quoted text": PLAIN.replace("ok", '"a, ""b""\n1,2,c"'),
    "sep line": "sep=:\n" + PLAIN.replace(",", ":"),
    "other order": "id,y,u\n#1,1234.5,.5\n#2,NA,\u22121.25\n#3,3E-5,+2.\n",
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
}

REFUSED = {
    "empty": ("\n", "file is empty"),
    "header only": ("u,y\n\n", "no data below the header on line 1"),
    "no header": ("1,2\n3,4\n", "add a header"),
    "one wrong name": ("u;level\n1;2\n", r"named 'y'.*line 1: \['u', 'level'\]"),
    "two wrong names": ("My long title\nin;out\n1,5;2\n", r"line 2: \['in', 'out'\]"),
    "same name twice": ("u,y,y\n1,2,3\n", "2 columns named 'y'"),
    "workbook": (b"PK\x03\x04\x14\x00", "workbook"),
    "cut utf-16": (PLAIN.encode("utf-16")[:-1], "damaged"),
    "commas for both": ("u,y\n0,5,1,5\n", "line 2 has 4 cells where 2"),
    "shift into an empty column": ("u,y,note\n1,2,\n0,5,2,\n", "line 3 has 4 cells where 3"),
    "short row": ("t,u,y\n0,1,2\n1,2\n", "line 3 has 2 cells where 3"),
    "open quote": ('u,y,note\n1,2,"a\n3,4,b\n', "quotation mark"),
    "units further down": ("u,y\n1,2\nV,mm\n", "line 3, column 'u' holds 'V'"),
    "text beside a number": ("u,y\nV,3\n1,2\n", "line 2, column 'u' holds 'V'"),
    "numbers with units": ("u,y\n1 V,3 mm\n1,2\n", "line 2, column 'u' holds '1 V'"),
    "after a long cell": ('Title\nu,y,n\n1,2,"a\nb"\n\n3,?,c\n', "line 6, column 'y'"),
    "date": ("u;y\n1,5;01.02.2024\n", "not a number"),
    "python literal": ("u,y\n1_0,2\n", "not a number"),
    "infinity": ("u,y\n1,inf\n", "not a number"),
    "overflow": ("u,y\n1,1e999\n", "too large"),
    "mixed marks": ("u;y\n0,5;1.234\n", "'1.234', but the decimal mark elsewhere is ','"),
    "point or thousands": ("u;y\n1.234;5\n", "decimal or for thousands"),
    "comma or thousands": ('u,y\n"1,234",5\n', "decimal or for thousands"),
    "tabs prove nothing": ("u\ty\n1,234\t5\n", "decimal or for thousands"),
    "summary": ("t,u,y\n0,1,2\nMean,1,2\nStd,0,0\n", "line 3 is a summary"),
    "empty column": ("u,y\n1,\n2,\n", "'y' has no numbers"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, inputs=("u",), outputs=("y",)):
        path = tmp_path / "rig.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, inputs, outputs)

    return read


@pytest.mark.parametrize("content", SAME_RECORD.values(), ids=SAME_RECORD)
def test_every_way_of_saving_gives_the_same_record(read, content):
    u, y = read(content)
    np.testing.assert_array_equal(u, [[0.5], [-1.25], [2.0]], strict=True)
    np.testing.assert_array_equal(y, [[1234.5], [nan], [3e-5]], strict=True)


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_the_file_and_the_cause(read, content, cause):
    with pytest.raises(RecordError, match=rf"rig\.csv: .*{cause}"):
        read(content)


@pytest.mark.parametrize("content", ["u,y\n1.234,5\n", "u;y\n1,234;5\n", "u\ty\n1.234\t5.0\n"])
def test_three_decimals_are_read_where_the_file_shows_the_mark(read, content):
    assert np.hstack(read(content)).tolist() == [[1.234, 5]]


def test_every_bit_survives_and_columns_come_in_the_order_asked(read):
    table = np.random.default_rng(0).normal(size=(200, 4)) * [1e-9, 1, 1e3, 1e20]
    rows = "\n".join(",".join(map(repr, row)) for row in table.tolist())
    u, y = read("a,b,c,d\n" + rows, ["d", "a"], ["c", "b"])
    np.testing.assert_array_equal(np.hstack([u, y]), table[:, [3, 0, 2, 1]])


def test_a_time_step_with_no_values_keeps_its_place(read):
    u, _ = read("t,u,y\n0,1,2\n1,,\n2,3,4\n")
    np.testing.assert_array_equal(u[:, 0], [1, nan, 3])


def test_names(read):
    assert np.hstack(read("T,t\n1,2\n", ["t"], ["T"])).tolist() == [[2, 1]]
    accents = "Débit (m³),T °C\n1,2\n".encode("cp1252")
    assert np.hstack(read(accents, ["débit(m3)"], ["t °c"])).tolist() == [[1, 2]]


def test_bad_arguments_are_refused(read, tmp_path):
    with pytest.raises(RecordError, match="as lists"):
        read(PLAIN, "u", "y")
    with pytest.raises(RecordError, match="at least one output"):
        read(PLAIN, ["u"], [])
    with pytest.raises(RecordError, match="asked for twice"):
        read(PLAIN, ["Y"], ["y"])
    with pytest.raises(RecordError, match="Cannot open .*absent.csv"):
        read_record(tmp_path / "absent.csv", ["u"], ["y"])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [("aabbaa", [[0, 1], [2, 3], [4, 5]]), ("ababab", [[0, 2, 4], [1, 3, 5]])],
    ids=["in blocks", "interleaved"],
)
def test_a_column_tells_experiments_apart(tmp_path, labels, expected):
    path = tmp_path / "rig.csv"
    path.write_text("Run,u,y\n" + "".join(f"{label},{i},0\n" for i, label in enumerate(labels)))
    assert [
        part.u["u"].tolist() for part in read_experiments(path, ["u"], ["y"], "run")
    ] == expected
    with pytest.warns(RuntimeWarning, match="--record Run"):
        read_experiments(path, ["u"], ["y"])
    path.write_text("run,u,y\na,1,2\n,3,4\n")
    with pytest.raises(RecordError, match="line 3, column 'run'"):
        read_experiments(path, ["u"], ["y"], "run")
