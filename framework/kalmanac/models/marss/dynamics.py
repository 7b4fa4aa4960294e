"""The dynamics of a MARSS model: its system, with start values, a closed-form M-step and checks."""

import numpy as np

from kalmanac.base import Status
from kalmanac.data import Observations, Window
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.m_step import MStep
from kalmanac.models.marss import checks
from kalmanac.models.marss.start import start_values
from kalmanac.models.marss.system import LetterSystem
from kalmanac.models.marss.updates import MARSSMStep


class MARSSDynamics(LetterSystem):
    """These four need the system, and each has a module of its own."""

    def start(self, data: Observations) -> Start:
        return start_values(self, data)

    def m_step(self, objective: Objective, complete: bool, equations: tuple[str, ...]) -> MStep:
        return MARSSMStep(self, objective, complete, equations)

    def check(self, objective: Objective) -> None:
        checks.before_fitting(self, objective)

    def objection(self, params: np.ndarray, y: np.ndarray, window: Window) -> Status | None:
        return checks.spike_at_first_step(self, params, y, window)
