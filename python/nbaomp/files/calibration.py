"""Calibration files."""

from __future__ import annotations

from ..estimation.calibration import Calibration
from ..model import checks
from .arrays import load_arrays, required, save_arrays, scalar
from .common import FileName, reading

VERSION = 2
"""Version 2 adds `chains` and `drift`. A calibration without them is written as version 1."""
_FIELDS = ("antennas", "response", "frequencies")
_NUMBERS = ("residual_db", "blind_phase")  # a reader may pass these over, and a file may lack them


def save_calibration(path: FileName, calibration: Calibration) -> None:
    """Write a .npz file, or a .mat file if the name ends so."""
    checks.instance("calibration", calibration, Calibration)
    extra = [name for name in ("chains", "drift") if getattr(calibration, name) is not None]
    save_arrays(path, {name: getattr(calibration, name) for name in (*_FIELDS, *_NUMBERS, *extra)}, 1 + bool(extra))


def load_calibration(path: FileName) -> Calibration:
    """Read what `save_calibration` wrote."""
    with reading(path) as file:
        arrays = load_arrays(file, VERSION)
        antennas, response, frequencies = (required(arrays, name) for name in _FIELDS)
        numbers = {name: float(scalar(arrays, name)) for name in _NUMBERS if name in arrays}
        return Calibration(
            antennas, response, frequencies, chains=arrays.get("chains"), drift=arrays.get("drift"), **numbers
        )
