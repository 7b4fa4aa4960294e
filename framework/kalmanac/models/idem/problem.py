"""The likelihood of an IDEM."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.base.errors import DataError
from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations
from kalmanac.estimation.mapping import Start
from kalmanac.estimation.problem import Evaluation, Problem
from kalmanac.estimation.settings import Settings
from kalmanac.models.idem.dynamics import IDEMMap
from kalmanac.spatial.records import Records
from kalmanac.spatial.reduction import Reduced
from kalmanac_backends import Pass
from kalmanac_backends.devices import single_thread

if TYPE_CHECKING:
    from kalmanac.models.idem.model import IDEM
    from kalmanac.results.posterior import Posterior


class IDEMProblem(Problem):
    """After the reduction, an evaluation costs the same for any number of observations."""

    chunk = 1
    mapping: IDEMMap

    def __init__(self, model: "IDEM", records: Records, settings: Settings, reduced: Reduced | None = None) -> None:
        self.records = records
        with single_thread():
            reduced = reduced or Reduced(records, model.basis, np.array(model.bounds))
        steps, rows, _ = reduced.columns.shape
        labels = Labels(tuple(f"{model.value}.{i + 1}" for i in range(rows)), records.times)
        data = Observations(np.ascontiguousarray(reduced.columns[None, ..., -1]), np.empty((1, steps, 0)), labels)
        super().__init__(IDEMMap(model, reduced, settings.backend), data, settings, pooled=True)

    @cached_property
    def n_obs(self) -> np.ndarray:
        return np.array([len(self.records.z)])

    @property
    def stored_data(self) -> Records:
        return self.records

    def _evaluate(self, params: np.ndarray, owners: np.ndarray, gradient: bool) -> Evaluation:
        with single_thread(len(self.mapping.states)):
            return super()._evaluate(params, owners, gradient)

    def remainder(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mapping.remainder(params)

    def collapsed(self, result: Pass, owners: np.ndarray) -> np.ndarray:
        return np.full(len(owners), -1)

    def _starts(self) -> Start:
        with single_thread(len(self.mapping.states)):
            candidates, scale = self.mapping.start(self.data)
        logliks = self.evaluate(candidates[0], np.zeros(candidates.shape[1], int), gradient=False).loglik
        return Start(candidates[:, [np.nan_to_num(logliks, nan=-np.inf).argmax()]], scale)

    def check(self) -> None:
        if len(np.unique(self.records.step)) < 2:
            raise DataError("An IDEM needs observations at two times or more to learn how the field moves.")
        if self.mapping.reduced.variance <= 1e-24 * np.mean(self.records.z**2):
            raise DataError(
                "The values are constant, or exactly a function of the covariates: there is no field to fit."
            )

    def posterior(self, params: np.ndarray, loglik: float) -> "Posterior":
        from kalmanac.models.idem.view import IDEMPosterior

        return IDEMPosterior(self, params, loglik)
