"""The system of a MARSS model, and its adjoint."""

from functools import cached_property

import numpy as np

from kalmanac.base import ModelError, correlations, warn
from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.expectations import at_each_step
from kalmanac.models.marss.covariances import constrain, constrain_diagonal
from kalmanac.models.marss.letters import LOADINGS, Letters
from kalmanac.models.marss.matrices import Matrix
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import blank, diffuse_columns, stationary_start, stationary_start_adjoint
from kalmanac_backends import FreeStates, System, diagonal

ARRAYS = {
    "B": "transition",
    "Q": "state_cov",
    "Z": "design",
    "R": "obs_cov",
    "U": "state_intercept",
    "A": "obs_intercept",
    "x0": "initial_mean",
    "V0": "initial_cov",
}
_COVARIATES = {"U": "C", "A": "D"}


class LetterSystem(Dynamics):
    """`parts` holds each letter as (steps, rows, columns). U stands for [U C] and A for [A D].

    A prior at time 0 is a first step without data. MARSS's slice t leads to x_t, so the system's step t
    takes the next slice of B, U and Q.
    """

    def __init__(self, letters: Letters) -> None:
        self.letters, self.states, self.lead = letters, letters.states, 1 - letters.tinitx
        self.space, matrices = ParameterSpace(), letters.matrices
        positions = {letter: self.space.add(letter, matrix.names) for letter, matrix in matrices.items()}
        self.n_params = len(self.space)  # a family may add more
        self.parts = {
            letter: _side_by_side(letter, [(matrices[k], positions[k]) for k in (letter, _COVARIATES.get(letter)) if k])
            for letter in ARRAYS
        }
        full = [cov for cov in LOADINGS if cov != "R" or not letters.diagonal_noise]
        self.regular = {
            cov: (constrain if cov in full else constrain_diagonal)(cov, matrices[cov], positions[cov], self.space)
            for cov in LOADINGS
        }
        self.loadings = {cov: loading.fixed for cov in full if not (loading := matrices[LOADINGS[cov]]).is_identity}
        self._free = [letter for letter in ARRAYS if self.parts[letter].free]
        self.differentiates = tuple(ARRAYS[letter] for letter in self._free)
        self._derived = tuple(ARRAYS[letter] for letter in letters.stationary)
        self.differentiates += self._derived
        if self._derived:
            _require_stationary(letters)
        self._with_covariates = [letter for letter in _COVARIATES if self.parts[letter].fixed.shape[-1] > 1]
        self._columns = ["U", "A", "x0", *["R"] * letters.diagonal_noise]

        varies = [
            letter for letter in ARRAYS if max(len(self.parts[letter].fixed), len(self.loadings.get(letter, ()))) > 1
        ]
        self._changing = [letter for letter in ARRAYS if letter in (*self._free, *self._with_covariates, *varies)]
        no_params, no_steps = np.zeros((1, 0)), Window(0, np.zeros((1, 1, 0)))
        self._constant = {
            name: self._array(letter, no_params, no_steps)
            for letter, name in ARRAYS.items()
            if letter not in self._changing
        }
        self._constant["diffuse"] = diffuse_columns(letters.diffuse[None])

    def system(self, params: np.ndarray, window: Window) -> System:
        changing = {ARRAYS[letter]: self._array(letter, params, window) for letter in self._changing}
        system = System(**self._constant, **changing)
        return stationary_start(system, self._derived) if self._derived else system

    def _array(self, letter: str, params: np.ndarray, window: Window) -> np.ndarray:
        array = self.value(letter, params, window)
        if not self.regular.get(letter, True):
            array = _valid_or_nan(array)
        if (loading := self.loading(letter, window)) is not None:
            array = loading @ array @ loading.mT
        if letter in self._with_covariates:
            array = at_each_step(array, self.regressors(letter, window))
        elif letter in self._columns:
            array = array[..., 0]
        return array[:, 0] if letter in ("x0", "V0") else array

    def free_states(self, params: np.ndarray, window: Window) -> FreeStates:
        return self._free_states

    @cached_property
    def _free_states(self) -> FreeStates:
        noisy, moving = (self.letters.matrices[letter].cells[2] for letter in "QB")
        if "Q" in self.loadings:
            noisy = np.flatnonzero(self.loadings["Q"][..., noisy].any(axis=(0, 2)))
        return FreeStates(tuple(sorted(set(noisy.tolist()))), tuple(sorted(set(moving.tolist()))))

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        out = np.zeros(params.shape)
        if self._derived:
            score = {name: array.copy() for name, array in score.items()}
            stationary_start_adjoint(system, score, self._derived)
        for letter in self._free:
            part, gradient = self.parts[letter], score[ARRAYS[letter]]
            if letter in ("x0", "V0"):
                gradient = gradient[:, None]
            if letter in self._with_covariates:
                regressors = self.regressors(letter, window)
                if len(part.fixed) > 1:
                    gradient = gradient[..., None] * regressors[..., None, :]
                else:
                    gradient = (gradient.mT @ regressors)[:, None]
            elif (loading := self.loading(letter, window)) is not None:
                gradient = loading.mT @ gradient @ loading
            part.add_adjoint(out, self.by_slice(letter, gradient, window))
        return out

    def value(self, letter: str, params: np.ndarray, window: Window) -> np.ndarray:
        """A letter at each step of the system, or once if it is constant."""
        array = self.parts[letter].value(params)
        return array if array.shape[1] == 1 else array[:, self.slices(letter, array.shape[1], window)]

    def loading(self, cov: str, window: Window) -> np.ndarray | None:
        """G, H or L at each step of the system; None for the identity."""
        loading = self.loadings.get(cov)
        return loading if loading is None or len(loading) == 1 else loading[self.slices(cov, len(loading), window)]

    def regressors(self, letter: str, window: Window) -> np.ndarray:
        """(B, steps, 1 + k): a one and the covariates that [U C] or [A D] multiplies."""
        covariates = window.covariates[:, self._rows(letter, window)][..., self.letters.covariates[_COVARIATES[letter]]]
        return np.concatenate([np.ones((*covariates.shape[:2], 1)), covariates], axis=2)

    def slices(self, letter: str, count: int, window: Window) -> np.ndarray:
        """Which of a letter's `count` slices each step of the system takes."""
        if count < window.first + window.steps:
            warn(f"{letter} varies over {count} steps only; later steps keep its last value.")
        return np.minimum(window.first + self._rows(letter, window), count - 1)

    def by_slice(self, letter: str, values: np.ndarray, window: Window, steps: slice = slice(None)) -> np.ndarray:
        """Add up (B, steps or 1, ...) values over the steps that take the same slice of a letter."""
        count = len(self.parts[letter].fixed)
        if count == 1:
            return values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)
        out = np.zeros((len(values), count, *values.shape[2:]))
        used, starts = np.unique(self.slices(letter, count, window)[steps], return_index=True)
        out[:, used] = np.add.reduceat(values, starts, axis=1)
        return out

    def _rows(self, letter: str, window: Window) -> np.ndarray:
        """The step of the window whose slice, or covariates, each step of the system takes."""
        offset = 1 if letter in ("B", "U", "Q") else 0
        rows = np.arange(-self.lead, window.steps) + offset
        return np.minimum(np.maximum(rows, 0), window.steps - 1)

    def require_steps(self, steps: int) -> None:
        for letter, matrix in self.letters.matrices.items():
            if 1 < len(matrix.fixed) < steps:
                raise ModelError(f"{letter} varies over {len(matrix.fixed)} steps, but y has {steps}.")


def _require_stationary(letters: Letters) -> None:
    """Refuse a B under which the states that are not diffuse can have no stationary distribution."""
    transition, kept = letters.matrices["B"], ~letters.diffuse
    block = transition.fixed[0][np.ix_(kept, kept)]
    is_driven = (transition.pattern | (transition.fixed[0] != 0))[np.ix_(kept, ~kept)].any()
    if is_driven or (not transition.names and np.abs(np.linalg.eigvals(block)).max(initial=0) >= 1):
        raise ModelError(
            f"{letters.stationary[0]}='stationary' needs a B under which the states settle, as with B='diagonal and "
            "unequal'. Flag in `diffuse` any that do not, and those that they drive."
        )


def _side_by_side(letter: str, matrices: list[tuple[Matrix, np.ndarray]]) -> Affine:
    """Matrices as the columns of one, each with the positions of its parameters."""
    steps = max(len(matrix.fixed) for matrix, _ in matrices)
    if any(len(matrix.fixed) not in (1, steps) for matrix, _ in matrices):
        raise ModelError(f"{letter} and {_COVARIATES[letter]} vary over different numbers of steps.")
    fixed = np.concatenate([matrix.fixed.repeat(steps // len(matrix.fixed), axis=0) for matrix, _ in matrices], axis=2)
    entries, first = [], 0
    for matrix, positions in matrices:
        (t, i, j), copies = matrix.cells, np.arange(steps // len(matrix.fixed))[:, None]
        cells = ((t + copies) * fixed.shape[1] + i) * fixed.shape[2] + first + j
        columns = np.broadcast_arrays(cells, positions[matrix.params], matrix.coefficients)
        entries.append([column.ravel() for column in columns])
        first += matrix.shape[1]
    part = Affine(fixed, *map(np.concatenate, zip(*entries, strict=True)))
    if part.free and not part.simple and _rank_of(letter, part) < len(part.own):
        names = ", ".join(name for matrix, _ in matrices for name in matrix.names)
        raise ModelError(
            f"The parameters of {letter} ({names}) are confounded: some only ever appear in one combination."
        )
    return part


def _valid_or_nan(cov: np.ndarray) -> np.ndarray:
    if cov.shape[-1] == 1:  # a column of variances
        return blank(cov, cov.reshape(len(cov), -1).min(axis=1) < 0)
    variances = diagonal(cov)
    smallest_root = np.linalg.eigvalsh(np.nan_to_num(correlations(cov), posinf=9.0, neginf=-9.0))[..., 0]
    stray = ((variances == 0) & (cov != 0).any(axis=-1)) | (variances < 0)
    return blank(cov, ((smallest_root < -1e-14) | stray.any(axis=-1)).any(axis=1))


def _rank_of(letter: str, part: Affine) -> int:
    """How many combinations of its parameters a matrix depends on."""
    with np.errstate(all="ignore"):
        products = correlations(part.gram())
    if not np.isfinite(products).all():
        raise ModelError(f"{letter} multiplies a parameter by a number that is too large to compute with.")
    return int(np.linalg.matrix_rank(products))
