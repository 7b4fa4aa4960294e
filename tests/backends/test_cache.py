"""Whatever happens to the cache of compiled kernels, the present source runs."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from kalmanac_backends import on_compile
from kalmanac_backends.compiled import jit

SOURCE = """
def define(digest):
    def kernel(x):
        return digest
    return kernel
"""
DAMAGES = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[:-100],
    "a bit flipped": lambda content: content[:900] + bytes([content[900] ^ 4]) + content[901:],
    "foreign": lambda content: b"\x80\x05N.",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a tiny kernel as a new process would. Gives the version of the source that ran, and if it compiled."""
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
    monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)

    def run(version):
        monkeypatch.setattr(jit, "_DIGEST", version)
        monkeypatch.setattr(jit.EntryPoint, "_all", [])
        compiled = []
        with on_compile(lambda: compiled.append(True)):
            return jit.EntryPoint(module.define, numba.float64)(0.0), bool(compiled)

    return run


def only_file(folder):
    [file] = (path for path in (folder / "cache").rglob("*") if path.is_file())
    return file


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_costs_one_compilation(damage, start, tmp_path):
    assert [start(1), start(1)] == [(1, True), (1, False)]
    file = only_file(tmp_path)
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [start(1), start(1)] == [(1, True), (1, False)]


def test_the_code_of_another_source_is_never_run(start, tmp_path):
    start(1)
    old = only_file(tmp_path).read_bytes()
    assert start(2) == (2, True)
    only_file(tmp_path).write_bytes(old)
    assert start(2) == (2, True)


def test_a_full_disk_costs_only_the_compilation(start, tmp_path, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError("No space left on device")

    start(1)
    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", fill)
        assert start(2) == (2, True)
    assert only_file(tmp_path) and [start(2), start(2)] == [(2, True), (2, False)]


def test_processes_with_different_sources_share_a_folder(start, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    program = (
        "import numba, tiny; from kalmanac_backends.compiled import jit; jit._DIGEST = {}\n"
        "print({{jit.EntryPoint(tiny.define, numba.float64)._compile()(0.0) for _ in range(10)}})"
    )
    commands = [[sys.executable, "-c", program.format(version)] for version in (1, 2)]
    running = [subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) for command in commands]
    assert [process.communicate()[0].strip() for process in running] == ["{1}", "{2}"]
    assert only_file(tmp_path) and start(1)[0] == 1
