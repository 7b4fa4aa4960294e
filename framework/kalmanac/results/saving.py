"""The file format of a saved fit: a zip of `fit.json` and `arrays/<number>.npy`."""

import json
import os
import zipfile
import zlib
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from kalmanac.base.atomic import atomic_path
from kalmanac.base.codec import Decoder, Encoder
from kalmanac.base.errors import KalmanacError, StorageError
from kalmanac.base.limits import require_memory
from kalmanac.results.fit import Fit
from kalmanac_backends import Backend

FORMAT = 1
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
    RuntimeError,
)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the model, the data and the estimates. States are not stored: they follow from these."""
    problem, encode = fit._posterior.problem, Encoder()
    parts = {
        "model": fit._model,
        "resolved": None if fit._resolved is fit._model else fit._resolved,
        "data": problem.stored_data,
        "settings": problem.settings,
        "estimate": fit._estimate,
        "names": problem.space.names,
        "loglik": fit.loglik,
    }
    header = {"format": FORMAT, "kalmanac": version("kalmanac")} | {
        name: encode(part, name) for name, part in parts.items()
    }
    if encode.obstacles:
        raise StorageError(f"This fit could not be loaded again, so it is not saved: {encode.obstacles[0]}.")
    with atomic_path(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header | {"arrays": len(encode.arrays)}, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def load(
    path: str | os.PathLike[str], *, build: Any = None, family: Any = None, kernel: Any = None, backend: str = "numpy"
) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run.

    Parameters
    ----------
    build, family, kernel
        The builder of a `Custom` model, or a family or IDEM kernel of your own, which files do not hold.
    backend : str
        Where the loaded fit computes, wherever it was fitted.
    """
    file = Path(path).expanduser()
    code = {
        name: value for name, value in (("build", build), ("family", family), ("kernel", kernel)) if value is not None
    }
    try:
        with zipfile.ZipFile(file) as archive:
            require_memory(sum(member.file_size for member in archive.infolist()), f"Loading {file}")
            header = json.loads(archive.read("fit.json"))
            if header["format"] > FORMAT:
                raise StorageError(
                    f"{file} has format version {header['format']}, from a later Kalmanac ({header.get('kalmanac')}); "
                    f"this one reads up to version {FORMAT}. Upgrade Kalmanac."
                )
            arrays = [np.load(archive.open(f"arrays/{i}.npy"), allow_pickle=False) for i in range(header["arrays"])]
        return _rebuild(header, Decoder(arrays, code), backend)
    except KalmanacError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {file}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise StorageError(f"{file} is truncated, damaged, or not a saved fit ({error}).") from None


def _rebuild(header: dict[str, Any], decode: Decoder, backend: str) -> Fit:
    model, resolved, data, settings, estimate, names, loglik = (
        decode(header[name]) for name in ("model", "resolved", "data", "settings", "estimate", "names", "loglik")
    )
    settings = replace(settings, backend=Backend.of(backend, settings.backend.dtype, settings.backend.form))
    problem = (resolved or model)._bind(data, settings, pooled=True, prepared=True)
    if tuple(problem.space.names) != names:
        raise StorageError(
            f"The saved fit has the parameters {list(names)}, but its model now has {problem.space.names}."
        )
    if decode.used_outside_code:
        found = problem.loglik(estimate.params[0])
        if not abs(found - loglik) <= problem.precision**0.5 * (1 + abs(loglik)):
            raise StorageError(
                f"The code passed in is not what was fitted: it gives log-likelihood {found}, not {loglik}."
            )
    return Fit(model, resolved or model, problem.posterior(estimate.params[0], loglik), estimate)
