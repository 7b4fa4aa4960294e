"""CUDA source, built by g++ and run a thread at a time. It checks arguments against the kernel's own signature."""

import ctypes
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

_SHIM = """
#include <cmath>
#include <cstring>
#define __device__
#define __global__
#define __forceinline__ inline
struct Index { unsigned x; };
static thread_local Index blockIdx, blockDim, threadIdx;
static double __longlong_as_double(long long bits) { double x; std::memcpy(&x, &bits, 8); return x; }
"""
_DTYPES = {"double": np.float64, "int": np.int32, "long long": np.int64}


@cache
def built(source, name):
    """The kernel as a function of (blocks, threads, arguments)."""
    if shutil.which("g++") is None:
        pytest.skip("running the CUDA source on the host needs g++")
    signature = re.search(rf'extern "C" __global__ void {name}\((.*?)\)', source, re.S)[1]
    parameters = [re.fullmatch(r"\s*(?:const )?([\w ]+?)(\*?) (\w+)", each).groups() for each in signature.split(",")]
    # Backwards, so that a thread which relied on an earlier one would show.
    launcher = f"""
extern "C" void launch(int blocks, int threads, {signature}) {{
  blockDim.x = threads;
  for (int block = blocks - 1; block >= 0; --block)
    for (int thread = threads - 1; thread >= 0; --thread) {{
      blockIdx.x = block, threadIdx.x = thread;
      {name}({", ".join(parameter for _, _, parameter in parameters)});
    }}
}}"""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "g++",
            "-std=c++17",
            "-O1",
            "-shared",
            "-fPIC",
            "-x",
            "c++",
            "-",
            "-o",
            str(Path(folder, "kernel.so")),
        ]
        subprocess.run(command, input=_SHIM + source + launcher, text=True, check=True)
        library = ctypes.CDLL(command[-1])

    def run(blocks, threads, arguments):
        packed = []
        for (kind, is_pointer, parameter), argument in zip(parameters, arguments, strict=True):
            if not isinstance(argument, np.ndarray if is_pointer else np.generic) or argument.dtype != _DTYPES[kind]:
                raise TypeError(f"{parameter} is a {kind}{is_pointer}, and the launch gives {argument!r}")
            packed.append(
                ctypes.c_void_p(argument.ctypes.data)
                if is_pointer
                else np.ctypeslib.as_ctypes_type(argument.dtype)(argument)
            )
        library.launch(blocks, threads, *packed)

    return run
