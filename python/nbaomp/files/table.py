"""A table of real or complex numbers, out of text as people and spreadsheets save it."""

from __future__ import annotations

import csv
import re
import unicodedata

import numpy as np

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_CELL = re.compile(rf"[+-]?{_NUMBER}|(?:[+-]?{_NUMBER}(?=[+-]))?[+-]?(?:{_NUMBER})?j")
_DEGREES = re.compile(r"(°|deg)$")
_INDEX_NAMES = ("", "#", "beam", "pilot", "index", "p", "row", "id", "no", "nr")


def read_table(text: str) -> tuple[np.ndarray, str]:
    """Return the numbers (rows, columns), and in lower case the words around them: titles, header and units.

    Titles, comments, empty rows and columns, a header, and a column of row names or numbers are left out.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-").replace("\u2013", "-")
    text = "".join(char for char in text.lower() if unicodedata.category(char) != "Cf" and char != "\x1a")
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    words = [line for _, line in lines if _is_comment(line)]
    lines = [(number, line) for number, line in lines if not _is_comment(line)]
    delimiter = _delimiter([line for _, line in lines])
    rows = [(number, cells) for number, line in lines if any(cells := _split(line, delimiter, number))]

    header: list[str] = []
    while rows and not _is_data(rows[0][1]):
        header = rows.pop(0)[1]
        words.append(" ".join(header))
    rows = [(number, cells) for number, cells in rows if cells != header]  # a header repeated on each page
    if not rows:
        raise ValueError("it holds no row of numbers")
    if len(rows) > 1 and _counts([cell for cell in rows[0][1] if _value(cell) is not None], 3):
        header = rows.pop(0)[1]
    while not any(cells[0] for _, cells in rows):
        rows, header = [(number, cells[1:]) for number, cells in rows], header[1:]
    first = [cells[0] for _, cells in rows]
    named = bool(header) and re.split(r"[ _\\/.]", header[0])[0] in _INDEX_NAMES and _counts(first, 1)
    if named or _counts(first, 3) or all(cell and _value(cell) is None and cell[0].isalpha() for cell in first):
        rows = [(number, cells[1:]) for number, cells in rows]
    words += ["°"] * any(_DEGREES.search(cell) for _, cells in rows for cell in cells)
    return _numbers(rows), " ".join(words)


def _is_comment(line: str) -> bool:
    return line.lstrip(" \"'").startswith(("#", "%", "//", "sep="))


def _delimiter(lines: list[str]) -> str | None:
    """The mark between cells, judged by the longest lines outside quotes; None for blanks."""
    sample = [
        re.sub(r'"[^"]*"', "q", line).strip()
        for line in sorted(lines, key=lambda line: -sum(map(str.isdigit, line)))[:2]
    ]
    for mark in "\t;|,":
        if sample and mark in sample[0]:
            # Commas with blanks between whole numbers, as in `0,5 0,25`, are decimal commas.
            return None if mark == "," and re.fullmatch(r"[^.]*\d[ij]? +-?\d[^.]*", sample[0]) else mark
    return None


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
    cells = [cell.strip(" \t\"'=[]") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(cell: str) -> complex | float | None:
    bare = _DEGREES.sub("", re.sub(r"[\s()*]", "", cell)).replace(",", ".").replace("i", "j").replace("+-", "-")
    if len(bare) > 100 or bare == "j" or not _CELL.fullmatch(bare):
        return None
    return complex(bare) if bare.endswith("j") else float(bare)


def _is_data(cells: list[str]) -> bool:
    """Whether a row is meant as numbers, be some of them mistyped."""
    filled = [cell for cell in cells if cell]
    numbers = sum(_value(cell) is not None for cell in filled)
    return len(filled) > 1 and 2 * numbers >= len(filled) and (numbers > 1 or _value(filled[0]) is not None)


def _counts(cells: list[str], least: int) -> bool:
    """Whether cells number things, from 0 or from 1."""
    return len(cells) >= least and any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _numbers(rows: list[tuple[int, list[str]]]) -> np.ndarray:
    table = []
    for number, cells in rows:
        values = [_value(cell) for cell in cells]
        if None in values:
            column = values.index(None)
            found = repr(cells[column][:40]) if cells[column] else "nothing"
            raise ValueError(f"line {number}, value {column + 1}: {found} is not a number such as 0.06-0.02j or 45")
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"line {number} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}")
        table.append(values)
    return np.array(table)
