"""Codebooks as CSV, NPY and MAT: one beam a row, one antenna a column."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.link import Link
from .arrays import load_arrays, required, save_arrays
from .common import FileName, check_version, decode, reading, writing
from .table import read_table

VERSION = 1
_TEXT = (".csv", ".tsv", ".txt")
_UNITS = ("degrees", "radians", "none")
_LARGEST_TEXT = 1 << 30


def save_codebook(path: FileName, weights: ArrayLike | Link, phases: str | None = None) -> None:
    """Write (P, N) weights, or a link's, in the format that the name ends in: .csv, .npy, .mat or .npz.

    Args:
        phases: "degrees" or "radians" writes a CSV of the phases alone.
    """
    matrix = (weights if isinstance(weights, Link) else Link(weights=weights)).weights
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".npy", ".mat", ".npz") or (phases and suffix != ".csv"):
        raise ValueError(f"{path}: a codebook's name must end in .csv" + ("" if phases else ", .npy, .mat or .npz"))
    if suffix in (".mat", ".npz"):
        return save_arrays(path, {"weights": matrix}, VERSION)
    with writing(path) as file:
        if suffix == ".npy":
            return np.save(file, matrix)
        if phases is None:
            what, cells = "complex weights", [[f"{w.real!r}{w.imag:+}j" for w in map(complex, row)] for row in matrix]
        else:
            angles = np.angle(matrix, deg=checks.choice("phases", phases, _UNITS[:2]) == "degrees")
            what, cells = f"phases in {phases}", [[repr(angle) for angle in row] for row in angles.tolist()]
        title = f"# gr-nbaomp codebook version {VERSION}: {what} (a row a beam and a column an antenna)"
        file.write("\n".join([title, *map(",".join, cells), ""]).encode())


def load_codebook(path: FileName, phases: str | None = None) -> np.ndarray:
    """Return the (P, N) weights of a CSV, NPY, MAT or NPZ file, for `Link(weights=...)`.

    Args:
        phases: what real numbers in the file are: phases in "degrees" or "radians", which become weights of modulus
            1/sqrt(N), or "none" for real weights. By default the file's title, header or degree signs have to say.
    """
    if phases is not None:
        checks.choice("phases", phases, _UNITS)
    with reading(path) as file:
        values, words = _from_text(file) if file.suffix.lower() in _TEXT else _from_arrays(file)
        values = checks.array("the codebook", values, None)
        if values.ndim != 2 or values.shape[1] < 2:
            raise ValueError(f"a codebook has a row a beam and a column an antenna, not shape {values.shape}")
        return Link(weights=_weights(values, phases, words)).weights.copy()


def _from_text(file: Path) -> tuple[np.ndarray, str]:
    if file.stat().st_size > _LARGEST_TEXT:
        raise ValueError("it is too large to be a codebook")
    values, words = read_table(decode(file.read_bytes()))
    if version := re.search(r"gr-nbaomp codebook version (\d+)", words):
        check_version(int(version[1]), VERSION)
    return values, words


def _from_arrays(file: Path) -> tuple[np.ndarray, str]:
    arrays = load_arrays(file, VERSION)
    matrices = [name for name, value in arrays.items() if value.size > 1]
    name = matrices[0] if len(matrices) == 1 else "weights"
    return np.atleast_2d(required(arrays, name)), name.lower()


def _weights(values: np.ndarray, phases: str | None, words: str) -> np.ndarray:
    def says(pattern: str) -> bool:
        return bool(re.search(f"(?<![a-z])({pattern})(?![a-z])", words))

    if values.imag.any():
        if phases in _UNITS[:2]:
            raise ValueError(f"it holds complex weights, not phases in {phases}")
        return values
    real = values.real.astype(float)
    if phases is None:
        units = [
            unit for unit, said in (("degrees", says("deg|degs|degrees?|°")), ("radians", says("rad|radians?"))) if said
        ]
        if says("re|real|im|imag|imaginary|amp|amplitude|mag|magnitude"):
            raise ValueError("each weight must be one cell, such as 0.06-0.02j, or a phase alone: not two columns")
        if len(units) == 1:
            phases = units[0]
        elif values.dtype.kind != "c" and not (np.allclose(np.abs(real), abs(real[0, 0])) and 0 < abs(real[0, 0]) <= 1):
            raise ValueError(
                "it holds real numbers and does not say what they are: put `degrees` or `radians` in a title line, "
                'or give phases="degrees", "radians", or "none" for real weights'
            )
    if phases in (None, "none"):
        return real
    return np.exp(1j * (np.radians(real) if phases == "degrees" else real)) / np.sqrt(real.shape[1])
