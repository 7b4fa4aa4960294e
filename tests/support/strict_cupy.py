"""A stand-in for CuPy that computes with NumPy and refuses whatever a GPU would.

Its arrays never turn into host arrays by themselves and never mix with them. It counts transfers and
synchronisations, has CuPy's quirks, and offers only `FUNCTIONS`, `FORMS` and their keywords, which a
test holds against the real package.
"""

import operator
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft

FUNCTIONS = {
    "abs": (), "isfinite": (), "isnan": (), "log": (), "matmul": (), "maximum": (), "minimum": (),
    "multiply": (), "sqrt": (), "where": (), "broadcast_to": (), "zeros_like": (), "concatenate": ("axis",),
    "eye": ("dtype",), "full": (), "ones": ("dtype",), "zeros": ("dtype",),
    "linalg.cholesky": (), "linalg.inv": (), "linalg.qr": ("mode",),
}  # fmt: skip
FORMS = {
    "all": ("axis",), "any": ("axis",), "max": ("axis",), "min": ("axis",), "sum": ("axis", "dtype"),
    "astype": (), "copy": (), "diagonal": ("axis1", "axis2"), "reshape": (), "swapaxes": (),
}  # fmt: skip
ATTRIBUTES = ("shape", "dtype", "ndim", "mT", "T")
_TAKE_SHAPES = ("eye", "full", "ones", "zeros", "broadcast_to", "reshape")

counts = Counter()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = np.asarray(data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use .get().")

    def get(self):
        counts["syncs"] += 1
        return self._data.copy()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __len__(self):
        return len(self._data)

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            return _wrap(getattr(self._data, name))
        if name in FORMS:
            return _restricted(name, getattr(self._data, name), FORMS[name])
        raise AttributeError(f"the stand-in's arrays have no {name}")

    def __getitem__(self, key):
        return ndarray(self._data[_key(key)])

    def __setitem__(self, key, value):
        self._data[_key(key)] = _unwrap(value)


def _key(key):
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, ndarray | np.ndarray | list):
            raise TypeError("An index array would be a hidden transfer or synchronisation.")
    return key


def _unwrap(value):
    if isinstance(value, np.ndarray | list):
        raise TypeError("A host array cannot be mixed with device arrays.")
    return value._data if isinstance(value, ndarray) else value


def _wrap(value):
    if isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
        return tuple(map(ndarray, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def _restricted(name, function, keywords):
    def call(*arguments, **options):
        if unknown := set(options) - set(keywords):
            raise TypeError(f"the stand-in's {name} has no argument {unknown}")
        if name == "concatenate":
            return ndarray(function([_unwrap(part) for part in arguments[0]], **options))
        if name not in _TAKE_SHAPES and any(isinstance(argument, tuple) for argument in arguments):
            raise TypeError(f"{name} cannot take a tuple")
        return _wrap(function(*map(_unwrap, arguments), **options))

    return call


def _define_operators():
    for name in ("add", "sub", "mul", "truediv", "matmul", "pow", "and", "or"):
        function = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__{name}__", lambda a, b, f=function: ndarray(f(a._data, _unwrap(b))))
        setattr(ndarray, f"__r{name}__", lambda a, b, f=function: ndarray(f(_unwrap(b), a._data)))
    for name in ("eq", "ne", "lt", "le", "gt", "ge", "iadd", "isub", "imul"):
        function = getattr(operator, name)
        setattr(ndarray, f"__{name}__", lambda a, b, f=function: ndarray(f(a._data, _unwrap(b))))
    for name in ("neg", "invert"):
        function = getattr(operator, name)
        setattr(ndarray, f"__{name}__", lambda a, f=function: ndarray(f(a._data)))


def _silent(function):
    """CuPy does not raise when a factorisation fails, and its output then looks plausible."""

    def call(matrix):
        if matrix.ndim > 2:
            return np.array([call(part) for part in matrix], dtype=matrix.dtype).reshape(matrix.shape)
        try:
            return function(matrix)
        except np.linalg.LinAlgError:
            return np.tril(np.abs(matrix)) + np.eye(len(matrix), dtype=matrix.dtype)

    return call


def _asarray(array, dtype=None):
    counts["transfers"] += 1
    return ndarray(np.array(array, dtype=dtype))


def module(memory=2**32):
    """The stand-in, for a device with `memory` free bytes."""
    cupy = ModuleType("cupy")
    cupy.linalg = SimpleNamespace()
    for path, keywords in FUNCTIONS.items():
        function, name = operator.attrgetter(path)(np), path.rpartition(".")[2]
        function = _silent(function) if name in ("cholesky", "inv") else function
        setattr(cupy.linalg if "." in path else cupy, name, _restricted(name, function, keywords))
    cupy.asarray, cupy.ndarray = _asarray, ndarray
    cupy.cuda = SimpleNamespace(is_available=lambda: True, runtime=SimpleNamespace(memGetInfo=lambda: (memory, memory)))
    cupy.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0)
    return cupy


class csr_matrix:
    def __init__(self, matrix, is_view=False):
        counts["transfers"] += not is_view
        self._matrix = matrix

    @property
    def T(self):
        return csr_matrix(self._matrix.T, is_view=True)

    def __matmul__(self, other):
        if other.ndim > 2:
            raise ValueError("A sparse matrix multiplies vectors and matrices only.")
        return ndarray(self._matrix @ _unwrap(other))


def modules(memory=2**32):
    """By the names under which they are imported: CuPy, and the parts of its SciPy."""
    transforms = {name: _restricted(name, getattr(scipy.fft, name), ("axes", "norm")) for name in ("dctn", "idctn")}
    return {
        "cupy": module(memory),
        "cupyx.scipy.fft": SimpleNamespace(**transforms, __spec__=None),
        "cupyx.scipy.sparse": SimpleNamespace(csr_matrix=csr_matrix, __spec__=None),
    }


_define_operators()
