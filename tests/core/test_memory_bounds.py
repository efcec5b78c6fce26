"""Some builds of OpenBLAS read past the end of a strided complex vector. Here that would crash at once."""

import ctypes
import mmap

import numpy as np
import pytest
from gnuradio.nbaomp.estimation.linear import wiener_gains
from gnuradio.nbaomp.model.ramps import fit_ramp


def last_column(values):
    """The values as the last column of a matrix that ends where readable memory does."""
    memory = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.uint8)
    beyond = ctypes.c_void_p(memory.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(beyond, mmap.PAGESIZE, 0) == 0
    column = memory[: mmap.PAGESIZE].view(complex)[-3 * len(values) :].reshape(-1, 3)[:, -1]
    column[:] = values
    return column


def test_a_ramp_is_fitted_within_its_column():
    offsets = 1e6 * np.arange(16)
    ramp = fit_ramp(last_column(np.exp(-2j * np.pi * 5e-8 * offsets)), offsets, 1e6)
    assert ramp.delay == pytest.approx(5e-8)


def test_gains_are_fitted_within_their_column():
    gains, _ = wiener_gains(np.ones((1, 8, 1), complex), last_column(np.full(8, 2j))[:, None], np.ones(1), 1e-9)
    assert gains[0, 0] == pytest.approx(2j)
