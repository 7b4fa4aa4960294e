"""The CUDA source of the device kernels, and what the real compiler makes of it. That needs no device."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kalmanac_backends.compiled.across import backward, forward, staging
from kalmanac_backends.cuda.translation import Translation
from kalmanac_backends.errors import BackendError
from kalmanac_backends.system import System

KERNEL = "fused_pass"
OPTIONS = ("--std=c++17",)
TARGETS = ("sm_80", "sm_90", "sm_120")

_IN_LANES = ("cell", "put", "where", "any_nonzero", "root", "gather", "scatter", "take_logarithms")


class Compiled(NamedTuple):
    """What a thread of a kernel takes on one architecture. Spills and the stack are in bytes."""

    kernel: str
    target: str
    registers: int
    spill_stores: int
    spill_loads: int
    stack: int


@cache
def source() -> str:
    """All of it, in one text that includes no header."""
    translation = Translation(_IN_LANES)
    for used in (System, forward.Tape, backward.Outputs, staging.carve, forward.filter_block, backward.smooth_block):
        translation.add(used)
    lanes, entry = ((Path(__file__).parent / name).read_text(encoding="utf-8") for name in ("lanes.cuh", "entry.cuh"))
    return "\n".join(
        [f"constexpr int LOGDET = {staging.LOGDET}, PRODUCT = {staging.PRODUCT};", lanes, str(translation), entry]
    )


def compile_for(target: str) -> list[Compiled]:
    """Compile with NVRTC, as CuPy will."""
    advice = "Compiling for a GPU needs the `cupy` extra, which brings NVIDIA's compiler"
    try:
        from cupy_backends.cuda.libs import nvrtc

        program = nvrtc.createProgram(source(), "kalmanac.cu", [], [])
    except Exception as error:  # a missing library raises whatever its loader does
        raise BackendError(f"{advice}: {str(error).splitlines()[0]}") from error
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"--gpu-architecture={target}", "--ptxas-options=--verbose"])
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError:
        raise BackendError(f"The kernels do not compile for {target}: {nvrtc.getProgramLog(program)}") from None
    finally:
        nvrtc.destroyProgram(program)
    usage = (
        r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
        r".*?Used (\d+) registers"
    )
    if not (binary and (found := re.findall(usage, log, re.S))):
        raise BackendError(f"The compiler gave no kernel for {target}: {log}")
    return [
        Compiled(name, target, int(registers), int(stores), int(loads), int(stack))
        for name, stack, stores, loads, registers in found
    ]
