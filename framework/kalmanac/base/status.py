"""How a fit ended, and why a series can have no likelihood. All the English for either is made here."""

from dataclasses import dataclass
from enum import IntEnum

from kalmanac.base.codec import stored
from kalmanac_backends import Failure

FAILURES = {
    Failure.NONE: "the gradient is not finite",  # all that is left to blame
    Failure.IMPOSSIBLE: "the data are impossible: a value that has no variance differs from its prediction",
    Failure.SINGULAR: "this filter form needs an inverse that does not exist; method='sequential' needs none",
    Failure.OVERFLOW: "the filter overflowed: the states grow beyond the range of floating-point numbers",
    Failure.INDEFINITE: "rounding made a variance negative; try method='sqrt' or dtype='float64'",
    Failure.NO_MODE: "no finite mode exists: the posterior keeps rising as the signal runs off to infinity, as when "
    "the counts are all zero; leave such a series out, or give its states a proper start (V0 in MARSS)",
    Failure.MODE_NOT_FOUND: "the search for the posterior mode failed: the density or its derivatives are not finite, "
    "or disagree",
}


class Outcome(IntEnum):
    """The ways in which a fit can end. Checkpoints and saved fits hold the numbers."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    UNBOUNDED = 3
    BAD_START = 4
    NOISY = 5
    ON_BOUNDARY = 6
    EM_STUCK = 7
    NO_FINITE_MAXIMUM = 8
    ONLY_LOCAL = 9
    BAD_DATA = 10
    NOT_REFITTED = 11
    NOT_CONVERGED = 12


_SENTENCES = {
    Outcome.CONVERGED: "converged",
    Outcome.ON_BOUNDARY: "converged, on the boundary: {}",
    Outcome.NOT_CONVERGED: "not converged: {}",
    Outcome.MAX_ITER: "not converged: stopped at the limit of {} iterations (max_iter)",
    Outcome.STALLED: "not converged: no step raises the likelihood, although its gradient is not zero",
    Outcome.NOISY: "not converged: Monte Carlo error hides the maximum; use more draws",
    Outcome.EM_STUCK: "not converged: EM cannot move {} off the boundary; use method='auto'",
    Outcome.NO_FINITE_MAXIMUM: "not converged: no finite maximum exists; the likelihood rises as {} run off",
    Outcome.UNBOUNDED: "the likelihood is unbounded: the variance of series {!r} collapses to zero {}, as it does for "
    "a constant or duplicated series; drop that series, or fix or share that variance; these parameters are the last "
    "good iterate",
    Outcome.ONLY_LOCAL: "the likelihood is unbounded: {}, so this is at best a local maximum; {}",
    Outcome.BAD_START: "failed at the start values: {}",
    Outcome.BAD_DATA: "failed: {}",
    Outcome.NOT_REFITTED: "not refitted: the parameters come from {} ({})",
}


@stored("Status")
@dataclass(frozen=True)
class Status:
    """How one fit ended. Programs read `outcome`; `text` is for people, and is never parsed."""

    outcome: int  # an `Outcome`
    text: str

    @classmethod
    def of(cls, outcome: int, *details: object) -> "Status":
        """With the sentence of this outcome, filled in."""
        return cls(int(outcome), _SENTENCES[Outcome(outcome)].format(*details))

    @property
    def converged(self) -> bool:
        """Whether the parameters were shown to be a maximum."""
        return self.outcome in (Outcome.CONVERGED, Outcome.ON_BOUNDARY)
