"""Named arrays in NumPy's and MATLAB's files. Nothing is unpickled, and sizes are checked before any is read."""

from __future__ import annotations

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from . import mat_structure
from .common import MAX_BYTES, FileName, check_version, writing

Arrays = dict[str, np.ndarray]

VERSION_KEY = "format_version"


def load_arrays(path: Path, newest: int = 1) -> Arrays:
    """Return the numeric arrays of a .npz, .npy or .mat file, told apart by content. A .npy's array is named ''."""
    with path.open("rb") as file:
        head = file.read(128)
        file.seek(0)
        if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise ValueError("it is a MATLAB v7.3 (HDF5) file: save it again with save(name, '-v7')")
        if head.startswith(b"# Created by Octave"):
            raise ValueError("it is in Octave's text format: save it again with save('-v7', name)")
        if not head.startswith((b"PK", b"\x93NUMPY", b"MATLAB")):
            raise ValueError("it is not a .npz, .npy or .mat (version 6 or 7) file" if head else "it is empty")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                arrays = _npz(file) if head[:2] == b"PK" else _mat(file) if head[:1] == b"M" else _npy(file, path)
        except _Refused as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # the decoders raise a dozen kinds on damaged input
            raise ValueError(f"it is damaged or cut short ({type(error).__name__}: {error})") from None
    if VERSION_KEY in arrays:
        check_version(scalar(arrays, VERSION_KEY), newest)
    return arrays


def save_arrays(path: FileName, arrays: dict[str, Any], version: int) -> None:
    """Write a .npz file, or a .mat file if the name ends so."""
    content = {**arrays, VERSION_KEY: version}
    with writing(path) as file:
        if Path(path).suffix.lower() == ".mat":
            scipy.io.savemat(file, content)
        else:
            np.savez(file, **content)


def required(arrays: Arrays, name: str) -> np.ndarray:
    if name not in arrays:
        raise ValueError(f"it has no numeric array `{name}`; it has {', '.join(filter(None, arrays)) or 'no names'}")
    return arrays[name]


def scalar(arrays: Arrays, name: str) -> Any:
    """Return one number, which MATLAB saves as a 1x1 array."""
    value = required(arrays, name)
    if value.size != 1:
        raise ValueError(f"`{name}` must be one number, not an array of shape {value.shape}")
    return value.item()


class _Refused(Exception):
    pass


def _check_size(name: str, shape: tuple[int, ...], claimed: int, present: float = math.inf) -> None:
    if claimed > MAX_BYTES:
        raise _Refused(f"`{name}` claims shape {shape}, which takes the file past {MAX_BYTES >> 30} GiB: split it")
    if claimed > present:
        raise _Refused(f"`{name}` claims shape {shape}, more than the file holds: it is damaged or cut short")


def _array(file: IO[bytes], name: str, present: int, before: int = 0) -> np.ndarray | None:
    header = np.lib.format.read_array_header_1_0
    if np.lib.format.read_magic(file) != (1, 0):
        header = np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.kind not in "biufc":
        return None
    _check_size(name or "array", shape, before + math.prod(shape) * dtype.itemsize, before + present)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npy(file: IO[bytes], path: Path) -> Arrays:
    array = _array(file, "", path.stat().st_size)
    return {} if array is None else {"": array}


def _npz(file: IO[bytes]) -> Arrays:
    arrays: Arrays = {}
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                name, before = entry.filename[:-4], sum(array.nbytes for array in arrays.values())
                with archive.open(entry) as member:
                    if (array := _array(member, name, entry.file_size, before)) is not None:
                        arrays[name] = array
    return arrays


def _mat(file: IO[bytes]) -> Arrays:
    total = 0
    for name, shape in mat_structure.shapes(file.read(MAX_BYTES + 1), MAX_BYTES):
        total += 8 * math.prod(shape)
        _check_size(name, shape, total)
    file.seek(0)
    found = {name: value for name, value in scipy.io.loadmat(file).items() if isinstance(value, np.ndarray)}
    for value in list(found.values()):  # the fields of a struct count as variables
        if value.dtype.names and value.size == 1:
            found = {**{field: np.asarray(value[field].item()) for field in value.dtype.names}, **found}
    return {name: value for name, value in found.items() if value.dtype.kind in "biufc"}
