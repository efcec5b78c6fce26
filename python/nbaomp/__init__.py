"""Emulate near-field wideband THz links and estimate their channels, in GNU Radio or in plain NumPy.

The names in `__all__` are the public interface, and stay. Submodules are internal.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that everything but the blocks works without GNU Radio.
_HOMES = {
    "Link": "model.link",
    "Scene": "model.scene",
    "Path": "model.propagation",
    "Atmosphere": "model.absorption",
    "array_gain": "model.geometry",
    "beam_split": "model.geometry",
    "sound": "model.sounding",
    "nmse": "model.sounding",
    "Estimator": "estimation.estimator",
    "Result": "estimation.result",
    "cramer_rao_bound": "estimation.bounds",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    except ImportError as error:
        raise ImportError(f"nbaomp.{name} cannot be loaded: {error}. `nbaomp doctor` says what to do.") from error
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
