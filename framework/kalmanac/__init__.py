"""State-space models: exact filters and smoothers, constrained EM, counts and fields.

Examples
--------
>>> import kalmanac as km
>>> fit = km.Structural().fit(km.dataset("nile"))
>>> fit.forecast(1).mean.round().to_dict()
{'flow': {1971: 798.0}}
"""

from importlib.metadata import version as _version

from kalmanac import components, errors, families, idem, parameters, priors
from kalmanac.base import KalmanacError, KalmanacWarning
from kalmanac.base import name_memory_errors_in as _name_memory_errors_in
from kalmanac.data.observations import Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.laplace.filtering import WeightedFiltered
from kalmanac.engines.laplace.prediction import Predictive
from kalmanac.engines.laplace.system import NonGaussian
from kalmanac.engines.laplace.weighted import MonteCarlo, Weighted
from kalmanac.inference.bootstrap import Bootstrap
from kalmanac.models.additive.model import Additive
from kalmanac.models.arima.model import ARIMA
from kalmanac.models.base import Model
from kalmanac.models.custom import Custom
from kalmanac.models.dfa import DFA
from kalmanac.models.idem.model import IDEM
from kalmanac.models.loading import load
from kalmanac.models.marss.model import MARSS
from kalmanac.models.structural import Structural
from kalmanac.readers.bundled import dataset
from kalmanac.readers.reader import read_table
from kalmanac.results.counterfactual import Counterfactual
from kalmanac.results.field import Field
from kalmanac.results.field_data import FieldSimulation
from kalmanac.results.fit import Fit
from kalmanac.results.posterior import Posterior, StateDraws
from kalmanac.results.summary import Summary
from kalmanac.results.validation import CrossValidation
from kalmanac.statespace.estimates import StateEstimates
from kalmanac.statespace.filtered import Filtered
from kalmanac.statespace.forecast import Forecast
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.sde import LinearSDE
from kalmanac.statespace.smoothed import Smoothed
from kalmanac.statespace.system import Score, StateSpace
from kalmanac.workflows.comparison import compare
from kalmanac.workflows.cross_validation import cross_validate
from kalmanac.workflows.many.fit_many import fit_many
from kalmanac.workflows.many.result import ManyFits
from kalmanac_backends import System

__version__ = _version("kalmanac")

_name_memory_errors_in(
    ARIMA, DFA, IDEM, MARSS, Additive, Custom, Structural, StateSpace, LinearSDE, NonGaussian,
    Fit, Posterior, StateDraws, Counterfactual, CrossValidation, ManyFits, Predictive, Field, FieldSimulation,
    Filtered, Smoothed, Weighted, WeightedFiltered,
)  # fmt: skip

__all__ = [  # noqa: RUF022 (by role)
    "ARIMA", "DFA", "IDEM", "MARSS", "Additive", "Custom", "Structural", "StateSpace", "LinearSDE", "NonGaussian",
    "compare", "cross_validate", "dataset", "fit_many", "load", "read_table",
    "Fit", "Summary", "Bootstrap", "Counterfactual", "ManyFits", "Forecast", "Predictive", "Field", "FieldSimulation",
    "Posterior", "StateDraws", "CrossValidation",
    "StateEstimates", "Filtered", "Smoothed", "Weighted", "WeightedFiltered", "Score", "Simulation", "MonteCarlo",
    "Model", "Dynamics", "Start", "System", "Window",
    "KalmanacError", "KalmanacWarning", "components", "errors", "families", "idem", "parameters", "priors",
]  # fmt: skip
