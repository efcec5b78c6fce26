"""Run a Python program, but only if the stand-ins have replaced the real drivers: PROGRAM [ARGUMENT...]."""

import ctypes
import os
import runpy
import sys

ctypes.c_int.in_dll(ctypes.CDLL(None), "nbaomp_stand_in")
assert os.environ["SOAPY_SDR_PLUGIN_PATH"]
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
