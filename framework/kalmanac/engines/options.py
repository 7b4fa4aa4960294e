"""The options of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from kalmanac.base import ModelError, check_count, stored
from kalmanac.statespace import check_kind
from kalmanac_backends import Backend

METHODS = ("auto", "em", "em_safe", "lbfgs", "mcem")
DRAWS = 1000
_ENDLESS = 2**62  # iterations; more would overflow the counters
Progress = Callable[[str, int, float], None]


@stored("Settings", backend="engine")
@dataclass(frozen=True)
class FitOptions:
    """Everything but the model and the data that a result depends on. `Model.fit` explains each."""

    method: str | Callable[..., Any] = "auto"
    restarts: int = 0
    seed: int = 0
    max_iter: int | None = None
    tol: float | None = None
    likelihood: str = "diffuse"
    draws: int | None = None
    backend: Backend = field(default_factory=Backend)

    def __post_init__(self) -> None:
        if not callable(self.method) and self.method not in METHODS:
            raise ModelError(f"Unknown method {self.method!r}: choose one of {', '.join(METHODS)}.")
        check_kind(self.likelihood)
        for name in ("restarts", "seed", "max_iter", "draws"):
            if name in ("restarts", "seed") or getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name), 0))  # an int8 would overflow
        if self.tol is not None and not (isinstance(self.tol, int | float) and 0 <= self.tol <= 1):
            raise ModelError(f"tol is a gain in log-likelihood between 0 and 1; it is {self.tol!r}.")

    @property
    def n_draws(self) -> int:
        """`draws`, or its default."""
        return DRAWS if self.draws is None else self.draws

    @property
    def is_plain_em(self) -> bool:
        """Whether the whole search is by exact EM."""
        return self.method in ("em", "em_safe")

    def stopping_rule(self, max_iter: int, tol: float) -> tuple[int, float]:
        """`max_iter` and `tol`, with these defaults."""
        most = max_iter if self.max_iter is None else min(self.max_iter, _ENDLESS)
        return most, tol if self.tol is None else self.tol

    @classmethod
    def of(
        cls,
        backend: str | Backend = "numpy",
        dtype: Any = None,
        filter: str = "auto",
        is_for_workers: bool = False,
        **options: Any,
    ) -> "FitOptions":
        """From the keywords of `Model.fit`. A `Backend` has been checked already."""
        chosen = backend if isinstance(backend, Backend) else Backend.of(backend, dtype, filter, is_for_workers)
        return cls(backend=chosen, **options)

    def here(self) -> "FitOptions":
        """See `Backend.here`."""
        return replace(self, backend=self.backend.here())
