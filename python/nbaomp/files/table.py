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

    Titles, comments, empty rows and columns, a header, and columns of row names, numbers or remarks are left out.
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
    words += ["°"] * any(_DEGREES.search(cell) for _, cells in rows for cell in cells)
    return _numbers(rows, _value_columns(header, [cells for _, cells in rows])), " ".join(words)


def _value_columns(header: list[str], rows: list[list[str]]) -> list[int]:
    """The places of the columns that hold values, in the order in which the header numbers them."""
    width = max(map(len, rows))
    names = dict(enumerate(header)) if len(header) >= width else {}
    places: list[int] = []
    for place in range(max(width, len(names))):
        cells = [row[place] if place < len(row) else "" for row in rows]
        name = names.get(place, "")
        index_name = bool(names) and re.split(r"[ _\\/.]", name)[0] in _INDEX_NAMES and not re.search(r"\d", name)
        numbers_the_rows = _counts(cells, 1 if index_name else 3) and (index_name or not places)
        is_text = not re.search(r"\d", name) and not any(map(_is_value, cells)) and (any(cells) or not places)
        if not numbers_the_rows and not (is_text and (not places or place >= width - 1)):
            places.append(place)
    labels = [re.findall(r"\d+", names.get(place, "")) for place in places]
    if all(len(label) == 1 for label in labels) and len({int(label[0]) for label in labels}) == len(places):
        return [place for _, place in sorted(zip((int(label[0]) for label in labels), places, strict=True))]
    return places


def _is_value(cell: str) -> bool:
    """Whether a cell is meant as a value, be it a broken one."""
    return _value(cell) is not None or bool(re.match(r"[-+(#.\d]|nan$|inf$", cell))


def _is_comment(line: str) -> bool:
    return bool(re.match(r"""[ "']*(#(?!div/0|n/a|value!|ref!|num!|name\?|null!|#+[,;\t])|%|//|sep=)""", line))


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
    if cell.startswith("(") and not bare.endswith("j"):  # an accountant's negative number, or not
        return None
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
    values = [_value(cell) for cell in cells]
    return len(cells) >= least and any(values == list(range(start, start + len(cells))) for start in (0, 1))


def _numbers(rows: list[tuple[int, list[str]]], places: list[int]) -> np.ndarray:
    table = []
    for number, cells in rows:
        chosen = [cells[place] if place < len(cells) else "" for place in places]
        table.append([_value(cell) for cell in chosen])
        if None in table[-1]:
            column = table[-1].index(None)
            found = repr(chosen[column][:40]) if chosen[column] else "nothing"
            raise ValueError(
                f"line {number}, cell {places[column] + 1}: {found} is not a number such as 0.06-0.02j or -45"
            )
    return np.array(table)
