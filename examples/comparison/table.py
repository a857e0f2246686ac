"""A dated table of numbers, from a text file as people and spreadsheets save it."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

Rows = dict[int, list[str]]  # by line number

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Three fields, digits alone, or a year and a month; then perhaps a time of day, which is ignored.
DATE = re.compile(
    r"((?:\d{1,4}|[^\W\d]{3,9})[-/. ]+\w{1,9}[-/., ]+\d{1,4}|\d{8}|\d{6}|\d{5}|\d{4}[-/]\d\d)"
    r"(?:[T ]\d\d?:\d\d[\d:.+\- APMZUTC]*)?"
)
#: Each run of punctuation in a date is first made one space.
DATE_FORMATS = ["%Y %m %d", "%Y %b %d"] + [
    f"{day_and_month} {year}"
    for day_and_month in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
]
MISSING = {"", "na", "n/a", "#n/a", "#n/a n/a", "nan", "null", "none", "-", "--", "—", "–", "."}
#: By decimal mark. The other mark may separate thousands.
NUMBERS = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}(,\d{3})+|\d+|(?=\.\d))(\.\d*)?(e[-+]?\d+)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d+|(?=,\d))(,\d*)?(e[-+]?\d+)?"),
}
DECORATION = str.maketrans("−(", "--", " '’$€£¥%)")


def _text(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise ValueError(f"{path} is a workbook, an archive or Parquet: save it as CSV")
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # another code page could change only the assets' names
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").rstrip("\x1a")


def _split(text: str, separator: str) -> Rows:
    """The rows that are neither empty nor comments."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from error
    rows = {line: row for line, row in rows.items() if any(row) and not row[0].startswith("#")}
    margin = min((next(i for i, c in enumerate(row) if c) for row in rows.values()), default=0)
    return _dates_first({line: row[margin:] for line, row in rows.items()})


def _dates_first(rows: Rows) -> Rows:
    """Moves the column of dates to the front. Elsewhere, digits alone are numbers."""
    places = Counter(
        i
        for row in list(rows.values())[:60]
        for i, cell in enumerate(row)
        if DATE.fullmatch(cell) and not (i and cell.isdigit())
    )
    i = max(places, key=places.__getitem__, default=0)
    return {line: row[i : i + 1] + row[:i] + row[i + 1 :] for line, row in rows.items()}


def _is_dated(row: list[str]) -> bool:
    return len(row) > 1 and DATE.fullmatch(row[0]) is not None


def _header_and_body(text: str) -> tuple[list[str], Rows]:
    """The header is the last row of names above the data. Titles and notes are passed over."""
    if not text.strip():
        raise ValueError("the file is empty")
    beginning = "\n".join(text.splitlines()[:60])
    separator = max(",;\t| ", key=lambda s: sum(map(_is_dated, _split(beginning, s).values())))
    rows = _split(text, separator)
    dated = [line for line, row in rows.items() if _is_dated(row)]
    if not dated:
        raise ValueError("no row begins with a date: put dates such as 2024-01-31 in column 1")
    above = [row for line, row in rows.items() if line < dated[0] and any(row[1:])]
    if not above:
        raise ValueError(f"line {dated[0]} is data: add a header that names the assets above it")
    header, body = above[-1], {}
    for line, row in rows.items():
        is_footnote = line > dated[-1] and not any(row[1:]) and not DATE.match(row[0])
        if line < dated[0] or row == header or is_footnote:
            continue
        if not DATE.fullmatch(row[0]):
            raise ValueError(f"line {line}: {row[0]!r} is not a date; correct or delete the line")
        if any(row[len(header) :]) or any(header[len(row) :]):
            raise ValueError(f"line {line} has {len(row)} fields, and the header {len(header)}")
        body[line] = (row + [""] * len(header))[: len(header)]
    return header, body


def _dates(cells: pd.Series, date_format: str | None) -> pd.Series:
    """One format must fit every row, and no other may fit with another meaning."""
    days = cells.str.extract(DATE)[0].str.replace(r"\W+", " ", regex=True)
    formats = [re.sub(r"[^\w%]+", " ", date_format)] if date_format else DATE_FORMATS
    if not date_format and days.str.fullmatch(r"\d{8}").mean() > 0.5:
        formats = ["%Y%m%d"]  # apart from the others, since it would take 202113 for 3 January
    if days.str.fullmatch(r"\d{5}").all():  # a spreadsheet's count of days
        readings = [pd.to_datetime(days.astype(int), unit="D", origin="1899-12-30")]
    elif not date_format and days.str.fullmatch(r"(1[89]|20)\d\d ?(0[1-9]|1[0-2])").all():
        months = pd.to_datetime(days.str.replace(" ", ""), format="%Y%m")
        readings = [months + pd.offsets.MonthEnd(0)]
    else:
        readings = [pd.to_datetime(days, format=each, errors="coerce") for each in formats]
    dates = max(readings, key=pd.Series.count)
    if dates.isna().any():
        line = dates.isna().idxmax()
        raise ValueError(f"line {line}: correct the date {cells[line]!r}, or give --date-format")
    for other in readings:
        if other.notna().all() and (other != dates).any():
            line = (other != dates).idxmax()
            raise ValueError(
                f"line {line}: {cells[line]!r} is {dates[line]:%d %B %Y} or "
                f"{other[line]:%d %B %Y}: give --date-format, such as %d/%m/%Y"
            )
    if dates.duplicated().any():
        line = dates.duplicated().idxmax()
        raise ValueError(f"line {line} repeats the date {cells[line]!r}: keep one row a date")
    return dates


def _number(cell: str, decimal: str) -> float:
    """NaN for a missing value, and infinity for what is no number with this decimal mark."""
    cell = cell.lower()
    if cell in MISSING:
        return np.nan
    cell = cell.translate(DECORATION)
    if not NUMBERS[decimal].fullmatch(cell):
        return np.inf
    return float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))


def _without_text(cells: pd.DataFrame) -> pd.DataFrame:
    """Leaves out, and names, each column that holds something but no number."""
    kept = []
    for place, (name, column) in enumerate(cells.items()):
        numbers = (_number(cell, mark) for cell in column for mark in NUMBERS)
        if any(map(np.isfinite, numbers)) or MISSING.issuperset(map(str.lower, column)):
            kept.append(place)
        else:
            print(f"Skipped the column {name!r}: it holds text, and no number.")
    return cells.iloc[:, kept]


def _numbers(cells: pd.DataFrame, decimal: str | None) -> np.ndarray:
    codes, spellings = pd.factorize(cells.to_numpy().ravel())
    marks = decimal or (".," if any("," in cell for cell in spellings) else ".")
    readings = [np.array([_number(cell, mark) for cell in spellings]) for mark in marks]
    best = min(readings, key=lambda numbers: np.isinf(numbers).sum())

    def first(wrong: np.ndarray) -> str:
        i, j = np.argwhere(wrong[codes].reshape(cells.shape))[0]
        return f"line {cells.index[i]}, column {cells.columns[j]}: {cells.iat[i, j]!r}"

    if np.isinf(best).any():
        raise ValueError(
            f"{first(np.isinf(best))} is not a number like the others: "
            "empty the cell, or delete the column if it is no asset"
        )
    for other in readings:
        if np.any(differs := np.abs(other - best) > 0) and not np.isinf(other).any():
            raise ValueError(f"{first(differs)} can be read two ways: give --decimal . or ,")
    return best[codes].reshape(cells.shape)


def read(
    path: Path, decimal: str | None = None, date_format: str | None = None
) -> tuple[pd.DataFrame, bool]:
    """The table, oldest row first, and whether its numbers carried percent signs."""
    header, body = _header_and_body(_text(path))
    cells = pd.DataFrame(list(body.values()), list(body), header, dtype=object)
    dates, cells = _dates(cells.iloc[:, 0], date_format), cells.iloc[:, 1:]
    cells = _without_text(cells.loc[:, (cells != "").any().to_numpy()])
    if "" in cells.columns:
        raise ValueError("a column has no name: name it, or delete it if it holds row numbers")
    if (repeated := cells.columns[cells.columns.duplicated()]).size:
        raise ValueError(
            f"two columns are named {repeated[0]!r}: keep one column for each asset, "
            "and one row of names just above the data"
        )
    if {"high", "low"} <= {name.lower() for name in cells.columns}:
        raise ValueError("these are one asset's highs and lows: keep one column for each asset")
    table = pd.DataFrame(_numbers(cells, decimal), pd.DatetimeIndex(dates), cells.columns)
    signs = np.array([["%" in cell for cell in row] for row in cells.to_numpy()])
    if signs.any() and (bare := ~signs & (table.abs() > 0).to_numpy()).any():
        i, j = np.argwhere(bare)[0]
        raise ValueError(f"line {cells.index[i]}, column {cells.columns[j]} lacks the others' %")
    table = table.dropna(how="all").sort_index().rename_axis(None)
    if min(table.shape) < 2:
        raise ValueError("the table needs at least two dates and two assets")
    return table, bool(signs.any())
