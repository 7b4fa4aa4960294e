"""One matrix as a user writes it, turned into its fixed part and its free cells."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base import ModelError, require_memory, suggest, warn
from kalmanac.models.marss.expressions import parse

_NONE = np.zeros(0, int)
VECTORS = ("U", "A", "x0")
COVARIANCES = ("Q", "R", "V0")
_LARGEST_COEFFICIENT = 1e150  # of a parameter; its square must be a float too
_DIGITS = re.compile(r"\d+(\.\d+)?")

SHORTCUTS = (
    "zero",
    "identity",
    "unconstrained",
    "unequal",
    "equal",
    "diagonal and equal",
    "diagonal and unequal",
    "equalvarcov",
)
DIAGONAL_SHORTCUTS = ("zero", "identity", "diagonal and equal", "diagonal and unequal")


class Matrix(NamedTuple):
    """vec(M_t) = f_t + D_t m, with D as a list of entries."""

    fixed: np.ndarray  # (T or 1, rows, columns)
    names: tuple[str, ...] = ()
    cells: tuple[np.ndarray, ...] = (_NONE,) * 3  # step, row and column of each entry
    params: np.ndarray = _NONE  # its position in `names`
    coefficients: Any = 1.0

    @classmethod
    def of_entries(cls, fixed: np.ndarray, entries: Sequence[tuple[int, int, int, str, float]]) -> "Matrix":
        """From (step, row, column, name, coefficient); names are numbered as they first appear."""
        if not entries:
            return cls(fixed)
        *cells, names, coefficients = zip(*entries, strict=True)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        params = np.array([numbers[name] for name in names])
        return cls(fixed, tuple(numbers), tuple(map(np.array, cells)), params, np.array(coefficients))

    @classmethod
    def of_design(cls, fixed: np.ndarray, design: np.ndarray, names: Sequence[str]) -> "Matrix":
        """From a dense D shaped (T or 1, rows, columns, parameters)."""
        shape = np.broadcast_shapes(fixed.shape, design.shape[:3])
        design = np.broadcast_to(design, (*shape, len(names)))
        *cells, params = np.nonzero(design)
        return cls(np.broadcast_to(fixed, shape).copy(), tuple(names), tuple(cells), params, design[*cells, params])

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        return self.fixed.shape[1:]

    @property
    def pattern(self) -> np.ndarray:
        """(rows, columns): the cells that are ever other than zero."""
        flags = (self.fixed != 0).any(axis=0)
        flags[self.cells[1:]] = True
        return flags

    def entries(self) -> list[tuple[int, int, int, str, float]]:
        """The reverse of `of_entries`."""
        names, coefficients = [self.names[i] for i in self.params], self.coefficients * np.ones(len(self.params))
        return list(zip(*(part.tolist() for part in self.cells), names, coefficients.tolist(), strict=True))

    @property
    def is_identity(self) -> bool:
        """Whether it is that, and fixed."""
        return not self.names and self.shape[0] == self.shape[1] and bool((self.fixed == np.eye(self.shape[0])).all())

    @property
    def is_diagonal(self) -> bool:
        """Whether it is square, with only zeros off the diagonal."""
        return self.shape[0] == self.shape[1] and bool(self.pattern.sum() == self.pattern.trace())

    def diagonal(self) -> "Matrix":
        """A diagonal matrix as a column."""
        steps, rows, columns = self.cells
        return self._replace(fixed=self.fixed.diagonal(0, 1, 2)[..., None], cells=(steps, rows, np.zeros_like(columns)))

    def design(self) -> np.ndarray:
        """D, dense."""
        require_memory(8.0 * self.fixed.size * len(self.names), "This matrix, written out for each parameter,")
        design = np.zeros((*self.fixed.shape, len(self.names)))
        design[*self.cells, self.params] = self.coefficients
        return design


def explicit(letter: str, given: Any) -> Matrix:
    """A matrix given by its cells, by {"f", "D"}, or by {"left", "cells", "right"}."""
    if isinstance(given, Mapping):
        if "D" in given and set(given) <= {"f", "D", "names"}:
            return _from_design(letter, given)
        if "cells" in given and set(given) <= {"left", "cells", "right"}:
            return _product(letter, given)
        raise ModelError(f"{letter} as a dict takes f, D and names, or left, cells and right; it has {list(given)}.")
    cells = _stack(letter, given, float if isinstance(given, np.ndarray) else object)
    if cells.dtype == float:
        return Matrix(_finite(letter, cells))
    fixed, entries = np.zeros(cells.shape), []
    for (t, j, i), cell in np.ndenumerate(cells.mT):
        parsed = parse(cell) if isinstance(cell, str) else (cell, ()) if isinstance(cell, int | float) else None
        if parsed is None:
            raise ModelError(
                f"Cell [{i + 1}, {j + 1}] of {letter} is {cell!r}. A cell is a number, a name, or a linear "
                "expression such as '0.5+2*a'."
            )
        if any(not abs(coefficient) < _LARGEST_COEFFICIENT for _, coefficient in parsed[1]):
            raise ModelError(f"Cell [{i + 1}, {j + 1}] of {letter} has a coefficient too large to compute with.")
        fixed[t, i, j] = np.inf if abs(parsed[0]) > sys.float_info.max else parsed[0]
        entries += [(t, i, j, name, coefficient) for name, coefficient in parsed[1]]
    if digits := [cell for cell in cells.flat if isinstance(cell, str) and _DIGITS.fullmatch(cell) and float(cell)]:
        warn(
            f"{letter} has the text {digits[0]!r}, which is read as a fixed number, although R's MARSS takes it as a "
            f"name. To estimate it write '{letter.lower()}{digits[0]}'; to fix it, leave out the quotes."
        )
    return Matrix.of_entries(_finite(letter, fixed), entries)


def shortcut(letter: str, word: str, rows: Sequence[str], columns: Sequence[str], as_column: bool = False) -> Matrix:
    """A matrix given by one of R's words. `rows` and `columns` name the parameters as R does.

    `as_column` keeps only the diagonal, of a matrix that has nothing else.
    """
    shape = (len(rows), 1 if as_column else len(columns))
    if word not in SHORTCUTS:
        raise ModelError(f"{letter} has no shortcut {word!r}. {suggest(word, SHORTCUTS)} Or give its cells.")
    require_memory(400.0 * shape[0] * shape[1], f"{letter} of {shape[0]:,} x {shape[1]:,}", "Use a smaller model.")
    if word not in ("zero", "unconstrained", "unequal", "equal") and len(rows) != len(columns):
        raise ModelError(f"{letter}={word!r} needs a square matrix, but {letter} is {shape[0]} x {shape[1]}.")
    if word in ("zero", "identity"):
        return Matrix((np.ones(shape) if as_column else np.eye(*shape))[None] * (word == "identity"))

    def name(i: int, j: int) -> str:
        if word == "equal":
            return "1"
        if shape == (1, 1):
            return letter
        if word in ("diagonal and equal", "equalvarcov"):
            return "diag" if i == j else "offdiag"
        if word == "diagonal and unequal":
            return f"({rows[i]},{rows[i]})"
        if letter in COVARIANCES:
            return f"({max(i, j) + 1},{min(i, j) + 1})"
        if letter in ("B", "Z"):
            return f"({i + 1},{j + 1})"
        return rows[i] if shape[1] == 1 else f"({rows[i]},{columns[j]})"

    by_column = ((i, j) for j in range(shape[1]) for i in range(shape[0]))
    cells = [(i, i) for i in range(shape[0])] if word.startswith("diagonal") else by_column
    return Matrix.of_entries(np.zeros((1, *shape)), [(0, i, 0 if as_column else j, name(i, j), 1.0) for i, j in cells])


def listed(option: str, given: Any) -> list[str]:
    """An option that is a list of names, as text."""
    if not isinstance(given, Iterable) or (isinstance(given, np.ndarray) and given.ndim != 1):
        raise ModelError(f"The {option} must be a list; they are {given!r}.")
    return [str(name) for name in given]


def _stack(letter: str, given: Any, dtype: type) -> np.ndarray:
    try:
        array: np.ndarray = np.array(given, dtype=dtype)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{letter} must be a matrix: rows of numbers, all of one length.") from None
    if array.ndim == 0 or (array.ndim == 1 and (letter in VECTORS or array.size == 1)):
        array = array.reshape(-1, 1)
    if array.ndim not in (2, 3) or not array.size:
        factor = " R's factor is written {'groups': [...]}." if letter == "Z" else ""
        raise ModelError(
            f"{letter} has shape {array.shape}; it must be a list of rows of equal length, or one such matrix per "
            f"step.{factor}"
        )
    return array if array.ndim == 3 else array[None]


def _finite(letter: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        _, i, j = np.argwhere(~np.isfinite(array))[0]
        raise ModelError(f"Cell [{i + 1}, {j + 1}] of {letter} is not a finite number.")
    return array


def _from_design(letter: str, given: Mapping[str, Any]) -> Matrix:
    if "f" not in given:
        raise ModelError(f"{letter} needs f beside D: a matrix of its own shape, zero if nothing is fixed.")
    fixed, design = _finite(letter, _stack(letter, given["f"], float)), _finite(letter, _stack("D", given["D"], float))
    (_, rows, columns), count = fixed.shape, design.shape[2]
    names = listed(f"names of {letter}", given.get("names", range(1, count + 1)))
    steps_differ = len({len(fixed), len(design)} - {1}) > 1
    if design.shape[1] != rows * columns or len(set(names)) != count or steps_differ:
        raise ModelError(
            f"D of {letter} is {design.shape}: it needs a row for each of the {rows * columns} cells of f, column by "
            "column, a name of its own for each column, and as many steps as f if both vary."
        )
    return Matrix.of_design(fixed, design.reshape(-1, columns, rows, count).swapaxes(1, 2), names)


def _product(letter: str, given: Mapping[str, Any]) -> Matrix:
    inner = explicit(letter, given["cells"])
    left = _finite(letter, _stack(f"left of {letter}", given.get("left", np.eye(inner.shape[0])), float))
    right = _finite(letter, _stack(f"right of {letter}", given.get("right", np.eye(inner.shape[1])), float))
    try:
        design = np.moveaxis(left @ np.moveaxis(inner.design(), -1, 0) @ right, 0, -1)
        product = Matrix.of_design(left @ inner.fixed @ right, design, inner.names)
    except ValueError:
        shapes = f"{left.shape}, {inner.fixed.shape} and {right.shape}"
        raise ModelError(f"left, cells and right of {letter} cannot be multiplied: they are {shapes}.") from None
    _finite(letter, product.fixed)
    return product
