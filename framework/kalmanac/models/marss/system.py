"""The system of a MARSS model, and its adjoint."""

import numpy as np

from kalmanac.base import ModelError, correlations, warn
from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics
from kalmanac.models.marss import covariances
from kalmanac.models.marss.letters import LOADINGS, Letters
from kalmanac.models.marss.matrices import Matrix
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import diffuse_columns
from kalmanac_backends import HOST, System, diagonal, embed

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
        self.regular = {cov: covariances.constrain(cov, matrices[cov], positions[cov], self.space) for cov in LOADINGS}
        loadings = {cov: matrices[letter] for cov, letter in LOADINGS.items()}
        self.loadings = {cov: matrix.fixed for cov, matrix in loadings.items() if not _is_identity(matrix)}
        self.differentiates = tuple(array for letter, array in ARRAYS.items() if self.parts[letter].free)
        pattern = matrices["R"].pattern
        self._diagonal_noise = "R" not in self.loadings and pattern.sum() == pattern.trace()
        self._diffuse = diffuse_columns(letters.diffuse[None])

    def system(self, params: np.ndarray, window: Window) -> System:
        arrays = {}
        for letter, name in ARRAYS.items():
            array = self.value(letter, params, window)
            if letter in LOADINGS and not self.regular[letter]:
                array = _valid_or_nan(array)
            if (loading := self.loading(letter, window)) is not None:
                array = loading @ array @ loading.mT
            if letter in _COVARIATES and array.shape[-1] > 1:
                array = array @ self.regressors(letter, window)[..., None]
            arrays[name] = array[..., 0] if letter in ("U", "A", "x0") else array
        arrays["initial_mean"], arrays["initial_cov"] = arrays["initial_mean"][:, 0], arrays["initial_cov"][:, 0]
        if self._diagonal_noise:
            arrays["obs_cov"] = diagonal(arrays["obs_cov"])
        return System(**arrays, diffuse=self._diffuse)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        out = np.zeros_like(params)
        for letter, name in ARRAYS.items():
            part = self.parts[letter]
            if not part.free:
                continue
            gradient = score[name][:, None] if letter in ("x0", "V0") else score[name]
            if letter in _COVARIATES and part.fixed.shape[-1] > 1:
                regressors = self.regressors(letter, window)
                if len(part.fixed) > 1:
                    gradient = gradient[..., None] * regressors[..., None, :]
                else:
                    gradient = (gradient.mT @ regressors)[:, None]
            elif letter == "R" and self._diagonal_noise:
                gradient = embed(HOST, gradient)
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
    if part.free and not part.simple and np.linalg.matrix_rank(correlations(part.gram())) < len(part.own):
        names = ", ".join(name for matrix, _ in matrices for name in matrix.names)
        raise ModelError(
            f"The parameters of {letter} ({names}) are confounded: some only ever appear in one combination."
        )
    return part


def _is_identity(matrix: Matrix) -> bool:
    return matrix.shape[0] == matrix.shape[1] and bool((matrix.fixed == np.eye(matrix.shape[0])).all())


def _valid_or_nan(cov: np.ndarray) -> np.ndarray:
    variances = diagonal(cov)
    smallest_root = np.linalg.eigvalsh(np.nan_to_num(correlations(cov), posinf=9.0, neginf=-9.0))[..., 0]
    stray = ((variances == 0) & (cov != 0).any(axis=-1)) | (variances < 0)
    return np.where(((smallest_root < -1e-14) | stray.any(axis=-1)).any(axis=1)[:, None, None, None], np.nan, cov)
