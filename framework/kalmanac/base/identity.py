"""Tell whether unfinished work on disk belongs to the present call, on this machine or on another."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base.codec import Encoder, fingerprint
from kalmanac.base.signature import Signature

_ROUNDING = 1e-12  # the share of its typical size by which another processor may move each value
_VALUES_PER_SUM = 2**18
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Identities:
    """The marks that a checkpoint or a folder of fits gets from the model, the data and the options of its call.

    Data are often computed: logarithms, z-scores and simulations differ in their last bits between processors, and so
    do their hashes. The `outline` therefore hashes only what is exact, and compares the floats within rounding.
    """

    hashes: tuple[str, ...]  # of every bit, in each way that a release has hashed them
    outline: Signature

    def __iter__(self) -> Iterator[str]:
        return iter(self.hashes)

    def marks(self) -> dict[str, Any]:
        """What new work stores."""
        return {"fingerprint": self.hashes[0], "outline": self.outline.to_json()}

    def matches(self, stored: Mapping[str, Any]) -> bool:
        """Whether stored marks are those of this call. Work from before there were outlines needs the same bits."""
        return stored["fingerprint"] in self or self.outline.matches(stored.get("outline"))


def identities(call: Any, content: Any = None) -> Identities:
    """The marks of a call. If `call` holds only a hash of its data, `content` is the same call with the data.

    The second hash is that of release 0.1, which hashed a user's model by its `repr`.
    """
    hashes = fingerprint(call), fingerprint(call, models_as_text=True)
    return Identities(hashes, outline_of(call if content is None else content))


def outline_of(value: Any) -> Signature:
    """A hash of all but the finite floats of `value`, with weighted sums of those floats."""
    encode, scalars = Encoder(for_hash=True), list[str]()
    without_floats = json.loads(json.dumps(encode(value)), parse_float=scalars.append)
    exact = hashlib.sha256(json.dumps(without_floats).encode())
    floats = [np.array([scalars], float)]  # as one row, so that each is measured against its own size
    for array in encode.arrays:
        exact.update(repr(array.shape).encode())
        if array.dtype.kind == "f":
            exact.update(np.packbits(np.isnan(array)).tobytes() + np.sign(array[np.isinf(array)]).tobytes())
            floats.append(array)
        else:
            exact.update(array.tobytes())
    blocks = (_without_units(block) for array in floats if array.size for block in _blocks(array))
    sums, tolerances = [], []
    for values in _gathered(blocks):
        positions = np.arange(len(values))
        weights = (1 + positions * _GOLDEN_RATIO % 1) * (1 - 2 * (positions % 2))  # no two alike, and none near zero
        sums.append(float((weights * values).sum()))
        tolerances.append(_ROUNDING * len(values) ** 0.5)
    return Signature([exact.hexdigest()], sums, tolerances)


def _blocks(array: np.ndarray) -> list[np.ndarray]:
    """Cut a large array along its first axis, so that no copy of the whole is needed. A vector becomes a column."""
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    rows = max(1, _VALUES_PER_SUM // array[0].size)
    return [array[first : first + rows] for first in range(0, len(array), rows)]


def _without_units(block: np.ndarray) -> np.ndarray:
    """Numbers that determine a block (..., rows, columns), in which the rounding of any value weighs about the same.

    They are the logarithm of each column's median size, and asinh(value / that size). The latter is linear near zero,
    where rounding errors are absolute, and logarithmic far out, so that one huge value hides no change to the others.
    """
    values = np.where(np.isfinite(block), block, 0.0).astype(float)
    sizes = np.sort(np.abs(values), axis=-2)
    nonzero = np.count_nonzero(sizes, axis=-2, keepdims=True)
    median = np.where(nonzero > 0, np.take_along_axis(sizes, -1 - nonzero // 2, axis=-2), 1.0)
    with np.errstate(over="ignore"):
        return np.concatenate([np.log(median).ravel(), np.arcsinh(np.nan_to_num(values / median)).ravel()])


def _gathered(vectors: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Join short vectors, so that a panel of many series needs few sums."""
    waiting, count = [], 0
    for vector in vectors:
        waiting.append(vector)
        if (count := count + len(vector)) >= _VALUES_PER_SUM:
            yield np.concatenate(waiting)
            waiting, count = [], 0
    if waiting:
        yield np.concatenate(waiting)
