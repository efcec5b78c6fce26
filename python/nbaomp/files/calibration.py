"""Calibration files."""

from __future__ import annotations

import numpy as np

from ..estimation.calibration import Calibration
from ..model import checks
from .arrays import load_arrays, required, save_arrays, scalar
from .common import FileName, reading

VERSION = 2
"""Version 2 adds `chains` and `drift`. A calibration without them is written as version 1."""
_FIELDS = ("antennas", "response", "frequencies")


def save_calibration(path: FileName, calibration: Calibration) -> None:
    """Write a .npz file, or a .mat file if the name ends so."""
    checks.instance("calibration", calibration, Calibration)
    extra = [name for name in ("chains", "drift") if getattr(calibration, name) is not None]
    save_arrays(path, {name: getattr(calibration, name) for name in (*_FIELDS, "residual_db", *extra)}, 1 + bool(extra))


def load_calibration(path: FileName) -> Calibration:
    """Read what `save_calibration` wrote."""
    with reading(path) as file:
        arrays = load_arrays(file, VERSION)
        antennas, response, frequencies = (required(arrays, name) for name in _FIELDS)
        residual_db = float(scalar(arrays, "residual_db")) if "residual_db" in arrays else np.nan
        return Calibration(antennas, response, frequencies, residual_db, arrays.get("chains"), arrays.get("drift"))
