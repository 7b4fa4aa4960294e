"""Check that each back end on this machine gives NumPy's answers."""

import numpy as np

from kalmanac_backends.devices import BACKENDS
from kalmanac_backends.dispatch import Backend
from kalmanac_backends.errors import BackendError
from kalmanac_backends.system import DIFFERENTIABLE, Request, System


def check_backends() -> list[tuple[str, bool, str]]:
    """For each back end: its name, whether it works, and what the check found."""
    rng = np.random.default_rng(0)
    system = System(
        transition=np.array([[[[1.0, 0.3], [0.0, 0.6]]]]),
        state_cov=np.array([[[[0.5, 0.1], [0.1, 0.3]]]]),
        design=rng.normal(size=(1, 1, 3, 2)),
        obs_cov=np.eye(3)[None, None] + 0.2,
        state_intercept=rng.normal(size=(1, 1, 2)),
        obs_intercept=rng.normal(size=(1, 1, 3)),
        initial_mean=np.zeros((1, 2)),
        initial_cov=np.eye(2)[None],
        diffuse=np.array([[[1.0], [0.0]]]),
    )
    y = np.where(rng.random((2, 20, 3)) < 0.2, np.nan, rng.normal(size=(2, 20, 3)))
    request = Request(mean=True, cov=True, score=DIFFERENTIABLE)

    def answers(backend: Backend) -> np.ndarray:
        result = backend.run(system, y, request)
        assert result.mean is not None and result.cov is not None
        return np.concatenate([np.ravel(a) for a in (result.loglik, result.mean, result.cov, *result.score.values())])

    expected, report = answers(Backend(form="sqrt")), []
    for name in BACKENDS:
        try:
            error = np.abs(answers(Backend.of(name)) - expected).max() / np.abs(expected).max()
        except BackendError as refusal:
            report.append((name, False, str(refusal)))
        except Exception as failure:  # a broken CUDA installation can raise anything
            report.append((name, False, f"failed with {type(failure).__name__}: {failure}"))
        else:
            detail = f"likelihood, smoother and score differ from NumPy's square-root form by {error:.0e}"
            report.append((name, bool(error < 1e-10), detail))
    return report
