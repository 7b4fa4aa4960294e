"""All the letters of a model, resolved for its series: sizes, names of states, and checked matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanac.base import ModelError, require_memory
from kalmanac.models.marss.matrices import DIAGONAL_SHORTCUTS, Matrix, explicit, listed, shortcut

LETTERS = ("Z", "A", "R", "B", "U", "Q", "x0", "V0", "D", "C", "G", "H", "L")
LOADINGS = {"Q": "G", "R": "H", "V0": "L"}


@dataclass(frozen=True)
class Letters:
    """The matrices in R's order of parameters, and what else defines the model."""

    matrices: dict[str, Matrix]
    states: tuple[str, ...]
    diffuse: np.ndarray  # (m,) flags
    tinitx: int
    covariates: dict[str, list[int]]  # the columns that C and that D multiply
    diagonal_noise: bool  # if so, H is the identity, and it and R are held as columns
    stationary: tuple[str, ...] = ()  # those of x0 and V0 that are the moments of the stationary distribution


def parse_explicit(model: Any) -> dict[str, Matrix]:
    """The letters that are given as matrices, so that a bad cell is refused as soon as it is written."""
    given = {letter: getattr(model, letter) for letter in LETTERS}
    words = {letter for letter, value in given.items() if value is None or isinstance(value, str)}
    if isinstance(given["Z"], Mapping) and "groups" in given["Z"]:
        words.add("Z")
    return {letter: explicit(letter, value) for letter, value in given.items() if letter not in words}


def size_given(matrices: dict[str, Matrix], letters: Sequence[str]) -> int | None:
    """The number of rows of the first of these letters that is given as a matrix."""
    return next((matrices[letter].shape[0] for letter in letters if letter in matrices), None)


def resolve_letters(model: Any, given: dict[str, Matrix], series: tuple[str, ...], m: int | None = None) -> Letters:
    """Expand the shortcuts of `model` around its `given` matrices. `m` states, unless Z says otherwise."""
    design, states = _design(model.Z, given, series, m)
    matrices = {"Z": design}

    has_plain_noise = given["H"].is_identity if "H" in given else model.H in (None, "identity")
    diagonal_noise = has_plain_noise and (
        given["R"].is_diagonal if "R" in given else model.R in (None, *DIAGONAL_SHORTCUTS)
    )

    stationary = tuple(
        letter for letter in ("x0", "V0") if letter not in given and getattr(model, letter) == "stationary"
    )
    if "V0" in stationary and "L" in given:
        raise ModelError("V0='stationary' is the whole covariance of the first state: leave L out.")

    def expand(letter: str, rows: Sequence[str], columns: Sequence[str], default: str) -> None:
        as_column = diagonal_noise and letter in ("R", "H")
        if letter not in given:
            word = "zero" if letter in stationary else getattr(model, letter) or default
            matrices[letter] = shortcut(letter, word, rows, columns, as_column)
            return
        matrices[letter] = given[letter].diagonal() if as_column else given[letter]
        if given[letter].shape != (len(rows), len(columns)):
            found = " x ".join(map(str, given[letter].shape))
            raise ModelError(
                f"{letter} is {found} but must be {len(rows)} x {len(columns)}, for {len(series)} series, "
                f"{len(states)} states, c={list(model.c)} and d={list(model.d)}."
            )

    for cov, rows in (("Q", states), ("R", series), ("V0", states)):
        loading = LOADINGS[cov]
        count = given[loading].shape[1] if loading in given else len(rows)
        columns: Sequence[str] = rows if count == len(rows) else [str(i + 1) for i in range(count)]
        expand(loading, rows, columns, "identity")
        expand(cov, columns, columns, "diagonal and equal" if cov == "R" and model.family is None else "zero")
        if matrices[loading].names:
            raise ModelError(f"{loading} must be fixed; put the free parameters in {cov}.")
    if isinstance(model.A, str) and model.A == "scaling":
        given = given | {"A": _scaling(design, series)}
    for letter, rows, columns in (("B", states, states), ("U", states, "1"), ("x0", states, "1"), ("A", series, "1")):
        expand(letter, rows, columns, "zero")
    for letter, rows, columns in (("C", states, model.c), ("D", series, model.d)):
        if not columns and (letter in given or getattr(model, letter) not in (None, "zero")):
            raise ModelError(f"{letter} has nothing to multiply: name its covariates with {letter.lower()}=[...].")
        expand(letter, rows, columns, "unconstrained")
    for letter in ("x0", "V0", "L"):
        if len(matrices[letter].fixed) > 1:
            raise ModelError(f"{letter} describes the initial state, so it cannot vary in time.")

    diffuse = np.asarray(model.diffuse)
    if diffuse.shape not in ((), (len(states),)) or not np.isin(diffuse, (0, 1)).all():
        raise ModelError(f"diffuse must be True, False, or one such flag for each of the {len(states)} states.")
    diffuse = diffuse.astype(bool) | np.zeros(len(states), bool)
    if diffuse.any():  # a diffuse state has no mean to estimate
        kept = [entry for entry in matrices["x0"].entries() if not diffuse[entry[1]]]
        matrices["x0"] = Matrix.of_entries(matrices["x0"].fixed, kept)
    column_of = model.covariate_names.index
    covariates = {"C": list(map(column_of, model.c)), "D": list(map(column_of, model.d))}
    ordered = {letter: matrices[letter] for letter in LETTERS}
    return Letters(ordered, states, diffuse, model.tinitx, covariates, diagonal_noise, stationary)


def _design(
    spec: Any, given: dict[str, Matrix], series: tuple[str, ...], m: int | None
) -> tuple[Matrix, tuple[str, ...]]:
    """Z, and the names of the states."""
    n = len(series)
    if "Z" in given:
        design = given["Z"]
    elif isinstance(spec, Mapping):
        groups = listed("groups of Z", spec["groups"])
        if len(groups) != n or len(spec) > 1:
            raise ModelError(f"Z needs one group for each of the {n} series {list(series)}; it has {groups}.")
        names = tuple(dict.fromkeys(groups))
        require_memory(16.0 * n * len(names), f"Z of {n:,} series in {len(names):,} groups", "Use fewer groups.")
        return Matrix((np.array(groups)[:, None] == np.array(names))[None] * 1.0), names
    elif spec == "onestate":
        design = Matrix(np.ones((1, n, 1)))
    else:
        free = spec in ("unconstrained", "unequal", "equal")
        m = (m or size_given(given, ("B", "U", "x0", "G", "Q", "C", "L", "V0"))) if free else n
        design = shortcut("Z", spec or "identity", series, [""] * (m or n))
    if design.shape[0] != n:
        raise ModelError(f"Z has {design.shape[0]} rows, but y has {n} series: {list(series)}. Time is y's first axis.")
    if design.is_identity and not (isinstance(spec, str) and spec == "onestate"):
        return design, tuple(f"X.{name}" for name in series)
    return design, tuple(f"X{j + 1}" for j in range(design.shape[1]))


def _scaling(design: Matrix, series: tuple[str, ...]) -> Matrix:
    """A is 0 for the first series that observes each state, and free for the others."""
    anchors: set[int] = set()
    for observers in design.pattern.T:
        anchors.update([i for i in np.flatnonzero(observers).tolist() if i not in anchors][:1])
    entries = [(0, i, 0, name, 1.0) for i, name in enumerate(series) if i not in anchors]
    return Matrix.of_entries(np.zeros((1, len(series), 1)), entries)
