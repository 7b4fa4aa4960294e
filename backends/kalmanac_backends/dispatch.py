"""One entry to all kernels: choose a form, run it in chunks that fit, and finish the likelihood."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac_backends import diffuse
from kalmanac_backends.compiled import driver
from kalmanac_backends.compiled.scaling import spread_start
from kalmanac_backends.devices import Device, get_device, single_thread
from kalmanac_backends.errors import BackendError
from kalmanac_backends.portable import parallel, sampling, serial
from kalmanac_backends.portable.ledger import Inputs
from kalmanac_backends.system import Array, Augmented, Pass, Request, Status, System

METHODS = ("auto", *serial.FORMS, "parallel")
LOG_2PI = math.log(2 * math.pi)

COMPILED_STATES = 96
"""Above this many states, or correlated series, BLAS beats the compiled loops."""

_NEEDS = {
    "covariance": "the covariance of each step's values",
    "sqrt": "the covariance of each step's values",
    "information": "obs_cov",
    "sqrt_information": "obs_cov",
    "parallel": "design state_cov design' + obs_cov",
}


@dataclass(frozen=True)
class Engine:
    """Where, in what precision and in which filter form a pass runs."""

    backend: str = "numpy"
    dtype: str = "float64"
    method: str = "auto"

    @classmethod
    def of(cls, backend: str = "numpy", dtype: Any = None, method: str = "auto") -> "Engine":
        """Check a user's choices."""
        get_device(backend)
        if method not in METHODS:
            raise BackendError(f"Unknown filter form {method!r}: choose one of {', '.join(METHODS)}.")
        try:
            name = "float64" if dtype is None else np.dtype(dtype).name
        except TypeError:
            name = str(dtype)
        if name not in ("float64", "float32"):
            raise BackendError(f"dtype must be float64 or float32, not {name}.")
        return cls(backend, name, method)

    def run(self, system: System, y: Array, request: Request) -> Pass:
        """One pass over y (N or 1, T, n). Arrays come from the host and return to it."""
        system = system.map(np.ascontiguousarray)
        y, scale = np.ascontiguousarray(y), system.diffuse[:, 0]
        if system.diffuse.shape[2]:
            system, scale = spread_start(system)
        form = self._form(system, request)
        result = self._run_form(form, system, y, request)
        if form in _NEEDS and (result.status == Status.SINGULAR).any():
            result = self._serve_singular(form, system, y, request, result)
        total = result.count * LOG_2PI + result.logdet
        result.effect_scale, result.rank = scale, 0 * result.status
        if scale.shape[1]:
            volume, result.rank = diffuse.log_volume(result.evidence, scale)
            total += volume - result.rank * LOG_2PI
        result.constant = -0.5 * total
        result.loglik = result.constant - 0.5 * result.squares
        if np.count_nonzero(result.status):
            result.loglik[result.status != Status.OK] = np.nan
            result.loglik[result.status == Status.IMPOSSIBLE] = -np.inf
        return result

    def simulate(self, system: System, normals: Array) -> tuple[Array, Array]:
        """States (N, T, m, draws) and data (N, T, n, draws) from standard normals (N, T, m + n, draws)."""
        device = get_device(self.backend)
        system = system.map(lambda array: device.put(array, self.dtype))
        states, y = sampling.simulate(device, system, device.put(normals, self.dtype))
        return device.get(states), device.get(y)

    def posterior_chain(self, system: System, y: Array, signed: bool = False) -> sampling.Chain:
        """The errors of the smoothed states, ready to be drawn any number of times from this one pass."""
        device = get_device(self.backend)
        centred = system._replace(**{name: 0 * getattr(system, name) for name in sampling.MEANS})
        noise = self.run(centred, 0 * y, dataclasses.replace(sampling.REQUEST, signed=signed))
        arrays = (system.transition, system.state_cov, noise.cov, *noise.score.values())
        with single_thread(system.transition.shape[-1]), np.errstate(all="ignore"):
            return sampling.posterior_chain(device, *(device.put(array, self.dtype) for array in arrays))

    def _form(self, system: System, request: Request) -> str:
        n, m = system.design.shape[2:]
        small = max(m, 0 if system.diagonal_noise else n) <= COMPILED_STATES
        compiled = small and self.backend == "numpy" and self.dtype == "float64"
        if request.signed or self.method == "sequential" or (self.method == "auto" and compiled):
            return "compiled" if compiled else "sequential"
        if self.method != "auto":
            return self.method
        many_series = system.diagonal_noise and n > 2 * m
        if self.dtype == "float32":
            return "sqrt_information" if many_series else "sqrt"
        return "information" if many_series else "covariance"

    def _run_form(self, form: str, system: System, y: Array, request: Request) -> Pass:
        if form == "compiled":
            return driver.run(system, y, request)
        device, dtype = get_device(self.backend), np.dtype(self.dtype)
        batch, size = max(system.batch, len(y)), max(system.design.shape[2:])
        per_series = working_bytes(system, y.shape, request, form == "parallel") * dtype.itemsize // 8
        chunk = max(1, device.working_memory() // per_series)
        parts = []
        with single_thread(size), np.errstate(all="ignore"):
            for start in range(0, batch, chunk):
                rows = slice(start, start + chunk)
                inputs = Inputs(device, system.take(rows), y if len(y) == 1 else y[rows], dtype)
                if form == "parallel":
                    parts.append(_to_host(device, parallel.run(inputs, request)))
                else:
                    parts.append(_to_host(device, serial.run(inputs, serial.FORMS[form], request)))
        return parts[0] if len(parts) == 1 else _map_passes(lambda *arrays: np.concatenate(arrays), *parts)

    def _serve_singular(self, form: str, system: System, y: Array, request: Request, result: Pass) -> Pass:
        """Under "auto", redo sequentially the series that a faster form cannot serve."""
        rows = np.flatnonzero(result.status == Status.SINGULAR)
        if self.method != "auto":
            if len(rows) < len(result.status):
                return result
            raise BackendError(
                f"The {form} form inverts {_NEEDS[form]}, which is singular here to {self.dtype} precision. "
                "Use method='sequential' or 'auto', which need no inverse."
            )

        def replace(old: Array, new: Array) -> Array:
            old = old.copy()
            old[rows] = new
            return old

        again = self._run_form("sequential", system.take(rows), y if len(y) == 1 else y[rows], request)
        return _map_passes(replace, result, again)


def working_bytes(system: System, shape: tuple[int, ...], request: Request, stacked: bool = False) -> int:
    """Roughly the memory that a portable pass needs for one series of data shaped (N, T, n)."""
    _, steps, n = shape
    _, m, d = system.diffuse.shape
    side = m + (min(n, 2 * m) if system.diagonal_noise else n)
    step = 3 * (m + n) * (side + 1 + d)
    stored = steps if request.backward or request.filtered or stacked else 1
    return 8 * (step * (stored * (4 if stacked else 1) + 4) + steps * n + sum(a[0].size for a in system))


def _to_host(device: Device, result: Pass) -> Pass:
    return _map_passes(device.get, result)


def _map_passes(function: Callable[..., Array], *passes: Pass) -> Pass:
    """Apply `function` to the corresponding arrays of several passes."""

    def apply(*values: Any) -> Any:
        if values[0] is None:
            return None
        if isinstance(values[0], Augmented):
            return Augmented(*map(function, *values))
        if isinstance(values[0], dict):
            return {name: function(*(value[name] for value in values)) for name in values[0]}
        return function(*values)

    fields = (field.name for field in dataclasses.fields(Pass))
    return Pass(**{name: apply(*(getattr(each, name) for each in passes)) for name in fields})
