"""The dynamics of a MARSS model: its system, with start values, a closed-form M-step and checks."""

from copy import copy
from typing import Self

import numpy as np

from kalmanac.base import Status
from kalmanac.data import Observations, Window
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.m_step import MStep
from kalmanac.models.marss import checks
from kalmanac.models.marss.start import OTHER_COMPONENTS, has_free_loadings, start_values
from kalmanac.models.marss.system import LetterSystem
from kalmanac.models.marss.updates import MARSSMStep

_FEW_SERIES = 20


class MARSSDynamics(LetterSystem):
    """These need the system, and each has a module of its own."""

    start_components = "leading"
    """The principal components from which factors start."""

    def start(self, data: Observations) -> Start:
        return start_values(self, data, self.start_components)

    def with_other_starts(self) -> list[Self]:
        """Among many series a factor can settle on any of several close-knit groups, each a maximum of its own."""
        n, m = self.parts["Z"].fixed.shape[1:]
        if n <= max(_FEW_SERIES, m) or not has_free_loadings(self):
            return []
        copies = [copy(self) for _ in OTHER_COMPONENTS]
        for other, components in zip(copies, OTHER_COMPONENTS, strict=True):
            other.start_components = components
        return copies

    def m_step(self, objective: Objective, complete: bool, equations: tuple[str, ...]) -> MStep:
        return MARSSMStep(self, objective, complete, equations)

    def check(self, objective: Objective) -> None:
        checks.before_fitting(self, objective)

    def objection(self, params: np.ndarray, y: np.ndarray, window: Window) -> Status | None:
        return checks.spike_at_first_step(self, params, y, window)
