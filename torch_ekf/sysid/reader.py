"""Read a measured record from a text table, however a spreadsheet or a logger saved it."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_WORKBOOKS_AND_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# A space comes last, because the words of a title could pass for a header.
_SEPARATORS = ",;\t| "
_HEADER_LINES = 200
_FOOTER_ROWS = 8
_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# In 1.234 and 1,234 the mark may be a decimal mark, or may group thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([ '’]\d{{3}})+"
        rf"|[1-9]\d{{0,2}}([{other}]\d{{3}})+(?=[{mark}]))([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_QUANTITY = re.compile(r"(?!1 ?/|10\^)[+-]?[.,]?\d")  # starts as a number does, unlike 1/s
_RECORD_NAMES = frozenset({"record", "experiment", "run", "trial"})
_PLAIN_FORM = "Save the file with commas between cells, decimal points and no thousands marks."


class RecordError(ValueError):
    """A file cannot be read as a record. The message gives the cause and the cure."""


class Experiment(NamedTuple):
    """The tables' index counts the file's rows of data."""

    label: str
    u: pd.DataFrame
    y: pd.DataFrame


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]


class _Cell(NamedTuple):
    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column!r} holds {self.text!r}"


def read_record(
    path: str | os.PathLike[str], inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    r"""Read the named columns of a CSV file, one row for each time step.

    The encoding, the separator and the decimal mark are found from the file. The header is the
    first line with all the names, whatever their letter case and spacing. Lines above it, a row of
    units below it, other columns, `#` comments and rows with no content at all are ignored. An
    empty cell, or one such as `NA`, is NaN. What could be read in two ways is refused. Time and
    memory are linear in the size of the file.

    Args:
        path: The file.
        inputs: Names of the input columns.
        outputs: Names of the output columns.

    Returns:
        Float64 arrays shaped `(time, len(inputs))` and `(time, len(outputs))`.

    Raises:
        RecordError: With the file, the line, the cause and the cure.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rig.csv")
        ...     _ = path.write_text("Test 7\nU;Y;note\n0,5;2;start\n1,5;;\n")
        ...     u, y = read_record(path, ["u"], ["y"])
        >>> u.tolist(), y.tolist()
        ([[0.5], [1.5]], [[2.0], [nan]])
    """
    (whole,) = read_experiments(path, inputs, outputs)
    return whole.u.to_numpy(copy=True), whole.y.to_numpy(copy=True)


def read_experiments(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    record: str | None = None,
    optional: Collection[str] = (),
) -> list[Experiment]:
    """As `read_record`, with a new experiment wherever the column `record` changes.

    If it changes on most rows, the experiments are interleaved, and each label is one. A column in
    `optional` may be empty or absent.
    """
    if isinstance(inputs, str) or isinstance(outputs, str):
        raise RecordError("Give the column names as lists, such as inputs=['u'], outputs=['y'].")
    numeric = [*inputs, *outputs]
    wanted = numeric if record is None else [*numeric, record]
    if not outputs or not all(map(_fold, wanted)):
        raise RecordError("Name at least one output column, and leave no name empty.")
    try:
        lines = re.split(r"\r*\n|\r", _decode(Path(path).read_bytes()))
        header = _find_header(lines, wanted, optional)
        found = [(name, i) for name in wanted if (i := _find_column(header, name)) is not None]
        columns = dict(found)
        if len(set(columns.values())) < len(found):
            raise RecordError(f"a column is asked for twice in {wanted}. Name each one once.")
        read = {name: column for name, column in found if name != record}
        rows = _read_rows(lines, header, [*read.values()])
        cells = [
            _Cell(line, header.names[column], row[column])
            for line, row in rows.items()
            for column in read.values()
        ]
        values = _to_numbers(cells, header.separator).reshape(len(rows), -1)
        table = pd.DataFrame(values, columns=[*read]).reindex(columns=numeric)
        for name in numeric:
            if name not in optional and table[name].isna().all():
                raise RecordError(f"column {name!r} has no numbers. Fill it, or choose another.")
        groups = _groups(rows, header, None if record is None else columns.get(record))
    except OSError as error:
        raise RecordError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from None
    if record is None and any(_fold(name) in _RECORD_NAMES for name in header.names):
        _warn_if_several(path, rows, header, [*read.values()])
    u, y = table[[*inputs]], table[[*outputs]]
    return [Experiment(label, u.iloc[part], y.iloc[part]) for label, part in groups]


def _groups(
    rows: dict[int, list[str]], header: _Header, column: int | None
) -> list[tuple[str, list[int]]]:
    """The label and the row numbers of each experiment."""
    if column is None:
        return [("", [*range(len(rows))])]
    for line, row in rows.items():
        if not row[column]:
            cell = _Cell(line, header.names[column], "")
            raise RecordError(f"{cell}. Give every row the label of its experiment.")
    labels = [row[column] for row in rows.values()]
    runs = [(label, [*run]) for label, run in groupby(range(len(labels)), labels.__getitem__)]
    if 2 * len(runs) <= len(labels):
        return runs
    merged: dict[str, list[int]] = {}
    for label, run in runs:
        merged.setdefault(label, []).extend(run)
    return [*merged.items()]


def _warn_if_several(
    path: str | os.PathLike[str], rows: dict[int, list[str]], header: _Header, read: list[int]
) -> None:
    for column, name in enumerate(header.names):
        count = len({row[column] for row in rows.values()})
        if _fold(name) in _RECORD_NAMES and column not in read and 1 < count <= len(rows) / 2:
            warnings.warn(
                f"{path} is read as one experiment, though its column {name!r} has {count} values. "
                f"If they are several, use torch-ekf with --record {name}.",
                RuntimeWarning,
                stacklevel=3,
            )


def _decode(raw: bytes) -> str:
    if raw.startswith(_WORKBOOKS_AND_ARCHIVES):
        raise RecordError("this is a workbook or an archive. Save it as CSV, or unpack it.")
    # A wrong guess of code page can spoil a name, which is reported, but never a digit.
    encodings = ["utf-8", "cp1252", "latin-1"]
    if b"\0" in raw[:200]:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    marked = [name for name, marks in _BYTE_ORDER_MARKS.items() if raw.startswith(marks)]
    for encoding in marked[:1] or encodings:
        try:
            text = raw.removeprefix(codecs.BOM_UTF8).decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")  # Ctrl-Z ends a DOS file.
    raise RecordError("this is not text, or it is damaged. Save it again as CSV in UTF-8.")


def _tidy(text: str) -> str:
    """Drop the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\u2212", "-")
    return " ".join(text.split())


def _fold(name: str) -> str:
    # NumPy writes its header as a comment, hence the '#'.
    return unicodedata.normalize("NFKC", _tidy(name)).casefold().replace(" ", "").lstrip("#")


def _find_header(lines: list[str], wanted: list[str], optional: Collection[str]) -> _Header:
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    candidates = [
        _Header(number, separator, _split(line, separator))
        for separator in (declared[1] if declared else _SEPARATORS)
        for number, line in enumerate(lines[:_HEADER_LINES], 1)
        if line.strip()
    ]
    if not candidates:
        raise RecordError("the file is empty. It needs a header, then a row for each time step.")

    def absent(header: _Header) -> list[str]:
        present = set(map(_fold, header.names))
        return [name for name in wanted if _fold(name) not in present]

    def rank(header: _Header) -> tuple[int, int]:
        # With no name to go by, the line with the most cells of text is the likeliest header.
        missing = len(absent(header))
        blind = missing == len(wanted) and header.separator != " "
        return missing, -sum(name[:1].isalpha() for name in header.names) if blind else 0

    best = min(candidates, key=rank)
    if missing := [name for name in absent(best) if name not in optional]:
        raise RecordError(
            f"no column is named {' or '.join(map(repr, missing))}. The nearest thing to a "
            f"header in the first {_HEADER_LINES} lines is line {best.line}: {best.names[:30]}. "
            "Use those names, or add a header."
        )
    return best


def _split(line: str, separator: str) -> list[str]:
    line = line[: csv.field_size_limit()]
    if separator == " ":
        line = line.lstrip("# ")
    names = [*map(_tidy, next(csv.reader([line], delimiter=separator, skipinitialspace=True)))]
    while names and not names[-1]:
        names.pop()
    return names


def _find_column(header: _Header, name: str) -> int | None:
    # An exact match wins, so that t and T can be different columns.
    exact = [i for i, other in enumerate(header.names) if other == name]
    found = exact or [i for i, other in enumerate(header.names) if _fold(other) == _fold(name)]
    if len(found) > 1:
        raise RecordError(
            f"line {header.line} has {len(found)} columns named {name!r}. Rename all but one."
        )
    return found[0] if found else None


def _read_rows(lines: list[str], header: _Header, numeric: list[int]) -> dict[int, list[str]]:
    """The rows of data by line number, each known to line up with the header."""
    body = lines[header.line :]
    if header.separator == " ":
        body = [line.strip() for line in body]
    width = max([len(header.names), *(line.count(header.separator) for line in body)]) + 1
    try:
        # Only the Python engine tells a cell that is absent (NaN) from one that is empty ("").
        frame = pd.read_csv(
            io.StringIO("\n".join([header.separator * (width - 1), *body])),
            sep=header.separator,
            header=None,
            dtype=object,
            engine="python",
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            names=range(width),
        )
    except (pd.errors.ParserError, csv.Error) as error:
        raise RecordError(
            f"the rows cannot be split into cells ({error}). Look for a stray quotation mark."
        ) from None
    rows, line = {}, header.line + 1
    for padded in frame.to_numpy()[1:].tolist():
        raw = [cell for cell in padded if isinstance(cell, str)]
        row = [*map(_tidy, raw)]
        if any(row) and not _is_comment(row, header):
            rows[line] = row
        line += 1 + "".join(raw).count("\n")
    if rows and _is_units(rows[first := min(rows)], numeric):
        del rows[first]
    if not rows:
        raise RecordError(f"there is no data below the header on line {header.line}. Add rows.")
    _check_rows(rows, header)
    return rows


def _is_units(row: list[str], numeric: list[int]) -> bool:
    """Text and no number, in the columns that should have numbers."""
    cells = [row[column] for column in numeric if column < len(row)]
    return not any(map(_QUANTITY.match, cells)) and not _MISSING.issuperset(map(str.lower, cells))


def _is_comment(row: list[str], header: _Header) -> bool:
    # A full row that starts with '#' may be data: a label such as #1, or a spreadsheet's #N/A.
    if not row[0].startswith("#"):
        return False
    return len(row) < len(header.names) or (header.separator == " " and row[0] == "#")


def _check_rows(rows: dict[int, list[str]], header: _Header) -> None:
    named = len(header.names)
    first = len(next(iter(rows.values())))
    for line, row in rows.items():
        # Empty cells past the header are harmless on every row, but on some they mean a shift.
        if len(row) < named or any(row[named:]) or len(row) != first:
            expected = named if len(row) < named or any(row[named:]) else first
            raise RecordError(
                f"line {line} has {len(row)} cells where {expected} are expected: {row[:30]}. "
                "Give every row one cell for each name in the header, and remove notes between "
                "the rows. With decimal commas, put semicolons between the cells."
            )
    # A label that other rows share is a category, not a summary.
    for line in list(rows)[-_FOOTER_ROWS:]:
        for column, text in enumerate(rows[line]):
            if _SUMMARY.fullmatch(text) and sum(row[column] == text for row in rows.values()) == 1:
                raise RecordError(
                    f"line {line} is a summary ({text!r}), not a time step. Remove all such rows."
                )


def _decimal_mark(cells: list[_Cell], separator: str) -> str:
    """The mark that these cells prove, or failing that the one that the separator implies."""
    doubtful = []
    for cell in cells:
        marks = [mark for mark, number in _NUMBERS.items() if number.fullmatch(cell.text)]
        if len(marks) == 1:
            if not _AMBIGUOUS.fullmatch(cell.text):
                return marks[0]
            doubtful.append(cell)
    # Spreadsheets choose a semicolon because the comma is taken. A tab says nothing.
    implied = {",": ".", " ": ".", ";": ","}.get(separator)
    for cell in doubtful:
        if implied is None or implied not in cell.text:
            raise RecordError(f"{cell}, whose mark may be decimal or for thousands. {_PLAIN_FORM}")
    return implied or "."


def _to_numbers(cells: list[_Cell], separator: str) -> np.ndarray:
    mark = _decimal_mark(cells, separator)
    other = "," if mark == "." else "."
    plain = str.maketrans({mark: ".", **dict.fromkeys(other + " '’", "")})
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if _NUMBERS[mark].fullmatch(cell.text):
            values[i] = float(cell.text.translate(plain))
        elif _NUMBERS[other].fullmatch(cell.text):
            raise RecordError(f"{cell}, but the decimal mark elsewhere is {mark!r}. {_PLAIN_FORM}")
        elif cell.text.lower() not in _MISSING:
            raise RecordError(
                f"{cell}, which is not a number. Remove units and text from this column, and "
                "leave a cell empty where its value is missing."
            )
    if np.isinf(values).any():
        cell = cells[np.isinf(values).argmax()]
        raise RecordError(f"{cell}, which is too large for float64. Correct it or empty it.")
    return values
