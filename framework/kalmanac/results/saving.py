"""The file format of a saved fit: a zip of `fit.json` and `arrays/<number>.npy`."""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base import Decoder, Encoder, KalmanacError, Outcome, Status, StorageError, atomic_path, require_memory
from kalmanac.base.codec import from_first_release
from kalmanac.engines.options import FitOptions
from kalmanac.estimation.maximise import Estimate

FORMAT = 2


class SavedFit(NamedTuple):
    """What a file holds. States are not stored: they follow from these."""

    model: Any
    resolved: Any  # the model with what it took from the data; None if it took nothing
    data: Any
    settings: FitOptions
    estimate: Estimate
    names: Sequence[str]  # of the parameters
    loglik: float
    chains: Any = None  # of a posterior


def write_fit(saved: SavedFit, path: str | os.PathLike[str]) -> None:
    """A fit, or a posterior with its fit."""
    write_parts({name: part for name, part in saved._asdict().items() if name != "chains" or part is not None}, path)


def write_parts(parts: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the file atomically, unless it could not be loaded again."""
    encode = Encoder()
    header = {"format": FORMAT, "kalmanac": version("kalmanac")}
    header |= {name: encode(part, name) for name, part in parts.items()}
    if encode.obstacles:
        raise StorageError(f"This fit could not be loaded again, so it is not saved: {encode.obstacles[0]}.")
    with atomic_path(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header | {"arrays": len(encode.arrays)}, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


@contextmanager
def reading_fit(file: Path, code: Mapping[str, Any]) -> Iterator[tuple[Any, bool]]:
    """Yield a file's `SavedFit` or other result, and whether any user's code is part of it.

    The block's faults are blamed on the file.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            require_memory(2 * sum(member.file_size for member in archive.infolist()), f"Loading {file}")
            header = json.loads(archive.read("fit.json"))
            if header["format"] > FORMAT:
                raise StorageError(
                    f"{file} has format version {header['format']}, from a later Kalmanac ({header.get('kalmanac')}); "
                    f"this one reads up to version {FORMAT}. Upgrade Kalmanac."
                )
            arrays = [_read_array(archive.read(f"arrays/{i}.npy")) for i in range(header["arrays"])]
        if header["format"] == 1:
            _upgrade_version_1(header, arrays)
        decode = Decoder(arrays, code)
        if "result" in header:
            yield decode(header["result"]), False
        else:
            parts = {name: decode(header[name]) for name in SavedFit._fields if name in header}
            yield SavedFit(**parts), decode.used_outside_code
    except (KalmanacError, MemoryError):
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {file}: {error.strerror or error}.") from None
    except Exception as error:  # a damaged file can make any step fail in any way
        raise StorageError(f"{file} is truncated, damaged, or not a saved fit ({error}).") from None


def _read_array(content: bytes) -> np.ndarray:
    """A numeric array from the bytes of a .npy file. A header that claims more than is there allocates nothing."""
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "fiub" or math.prod(shape) * dtype.itemsize != len(content) - file.tell():
        raise ValueError("an array does not match its header")
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))


def _upgrade_version_1(header: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Version 1 has only the `repr` of a user's model, and a flag and a sentence in place of a `Status`."""
    if isinstance(header["model"], str):
        header["model"], header["resolved"] = {"type": "code", "argument": "model", "name": header["model"]}, None
    for model in (header["model"], header["resolved"]):
        if model is not None and "fields" in model:
            model["fields"] = from_first_release(model["fields"])
    estimate = header["estimate"]["fields"]
    [converged], [text] = arrays[estimate.pop("converged")["number"]], estimate["status"]
    otherwise = Outcome.NOT_REFITTED if text.startswith("not refitted") else Outcome.NOT_CONVERGED
    estimate["status"] = [Encoder()(Status(Outcome.CONVERGED if converged else otherwise, text))]
