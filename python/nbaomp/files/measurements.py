"""Users' files of received pilots or of channels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import checks
from ..model.link import Link
from ..model.scene import Scene
from .arrays import Arrays, load_arrays, required, scalar
from .common import FileName, reading


@dataclass(frozen=True, eq=False)
class Measurements:
    """Pilots `y` (frames, M, P), channels `h` (frames, M, N), or both. `y` may hold NaN."""

    link: Link
    y: np.ndarray | None
    h: np.ndarray | None


def load_measurements(path: FileName, weights: np.ndarray | None = None, **drawn: Any) -> Measurements:
    """Read a .npz or .mat file.

    Args:
        weights: in place of the file's.
        drawn: arguments of `Link` for the codebook, if the file has channels and no weights.
    """
    with reading(path) as file:
        arrays = load_arrays(file)
        if "y" not in arrays and "h" not in arrays:
            names = ", ".join(filter(None, arrays)) or "no named numeric arrays"
            raise ValueError(f"it needs pilots `y` with `weights`, or channels `h`; it has {names}")
        if weights is None and ("y" in arrays or "weights" in arrays):
            weights = np.atleast_2d(required(arrays, "weights"))
        y, h = _frames(arrays, "y"), _frames(arrays, "h")
        if y is not None and weights is not None:
            y = _pilots_last(y, weights.shape)
        if h is not None:
            checks.array("h", h, None)
            if y is not None and h.shape[:2] != y.shape[:2]:
                raise ValueError(f"`h` {h.shape} and `y` {y.shape} must have the same frames and subcarriers")
        link = Link(
            antennas=None if h is None else h.shape[2],
            carrier=_hertz(arrays, "carrier"),
            bandwidth=_hertz(arrays, "bandwidth"),
            subcarriers=next(frames.shape[1] for frames in (y, h) if frames is not None),
            spacing=scalar(arrays, "spacing") if "spacing" in arrays and arrays["spacing"].size else None,
            weights=weights,
            frequencies=arrays["frequencies"].ravel() if "frequencies" in arrays else None,
            **(drawn if weights is None else {}),
        )
        return Measurements(link, y, h)


def load_scene(path: FileName) -> Scene:
    """Return a scene that plays back `h`, (frames, M, N) or (frames, users, M, N), of a .npz, .mat or .npy file.

    A results file's `channel` serves too.
    """
    with reading(path) as file:
        arrays = load_arrays(file)
        return Scene.from_channels(
            required(arrays, next((name for name in ("h", "channel", "") if name in arrays), "h"))
        )


def _hertz(arrays: Arrays, name: str) -> float:
    value = checks.positive(name, scalar(arrays, name))
    if name == "carrier" and value < 1e4:
        raise ValueError(f"`carrier` is {value:g}: give it, and `bandwidth`, in hertz")
    return value


def _frames(arrays: Arrays, name: str) -> np.ndarray | None:
    """The array with a frame axis, which a single frame may lack."""
    if name not in arrays:
        return None
    value = arrays[name]
    if value.ndim not in (2, 3) or not value.size:
        last = "pilots" if name == "y" else "antennas"
        raise ValueError(f"`{name}` must have shape (frames, subcarriers, {last}), not {value.shape}")
    return value if value.ndim == 3 else value[None]


def _pilots_last(y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    pilots = shape[0]
    if y.shape[2] == pilots:
        return y
    if pilots == 1 and len(y) == 1:  # MATLAB drops a last axis of length 1
        return y[0, :, :, None]
    advice = ""
    if y.shape[2] == shape[-1]:
        advice = ": transpose `weights`, without conjugating (weights.' in MATLAB)"
    elif y.shape[1] == pilots:
        advice = ": put the pilots last (for frames last, permute(y, [3 1 2]) in MATLAB)"
    raise ValueError(
        f"`y` (frames, subcarriers, pilots) is {y.shape}, but `weights` (pilots, antennas) is {shape}{advice}"
    )
