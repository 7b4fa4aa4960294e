"""Check that each back end on this machine gives NumPy's answers."""

from kalmanac_backends.cuda.selftest import REQUEST, TOLERANCE, difference, tiny_case
from kalmanac_backends.devices import BACKENDS
from kalmanac_backends.dispatch import Backend
from kalmanac_backends.errors import BackendError


def check_backends() -> list[tuple[str, bool, str]]:
    """For each back end: its name, whether it works, and what the check found."""
    system, y = tiny_case()
    expected, report = Backend(form="sqrt").run(system, y, REQUEST), []
    for name in BACKENDS:
        try:
            error = max(
                difference(Backend.of(name, form=form).run(system, y, REQUEST), expected)
                for form in ("auto", "covariance")
            )
        except BackendError as refusal:
            report.append((name, False, str(refusal)))
        except Exception as failure:  # a broken CUDA installation can raise anything
            report.append((name, False, f"failed with {type(failure).__name__}: {failure}"))
        else:
            detail = f"likelihood, smoother and score differ from NumPy's square-root form by {error:.0e}"
            report.append((name, error < TOLERANCE, detail))
    return report
