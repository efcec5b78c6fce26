"""Compile the stand-in radios against the installed UHD and SoapySDR."""

import re
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
COMPILE = ["g++", "-std=c++17", "-shared", "-fPIC", "-w"]


def idle_methods(header):
    """Give each pure virtual method of `multi_usrp`, in the preprocessed `header`, a body that does nothing."""
    interface = header[re.search(r"class [^;{]*\bmulti_usrp\b[^;{]*\{", header).end() :]
    for declaration in interface.split("virtual ")[1:]:
        if pure := re.match(r"([^;{~]+?)\s*=\s*0\s*;", declaration):
            result = re.match(r"(.*?)\s*\b\w+\s*\(", pure[1], re.S)[1]
            yield f"{pure[1]} {{ return nothing<{result}>(); }}\n"


def build(folder):
    """Write `usrp.so`, to be preloaded, and the Soapy module `modules/soapy.so`."""
    source = "#include <uhd/usrp/multi_usrp.hpp>\n"
    header = subprocess.run(
        [*COMPILE, "-E", "-P", "-xc++", "-"], input=source, text=True, stdout=subprocess.PIPE, check=True
    )
    (folder / "idle_methods.h").write_text("".join(idle_methods(header.stdout)))
    (folder / "modules").mkdir()
    subprocess.run([*COMPILE, f"-I{folder}", HERE / "usrp.cc", "-o", folder / "usrp.so", "-luhd"], check=True)
    subprocess.run([*COMPILE, HERE / "soapy.cc", "-o", folder / "modules" / "soapy.so", "-lSoapySDR"], check=True)
