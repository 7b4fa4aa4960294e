"""State-space models: exact filters and smoothers, constrained EM, counts and fields."""

from importlib.metadata import version as _version

from kalmanac import families, idem, parameters
from kalmanac.engines.laplace.system import NonGaussian
from kalmanac.errors import KalmanacError, KalmanacWarning
from kalmanac.models.arima import ARIMA
from kalmanac.models.base import load
from kalmanac.models.custom import Custom
from kalmanac.models.dfa import DFA
from kalmanac.models.idem.model import IDEM
from kalmanac.models.marss.model import MARSS
from kalmanac.models.structural.model import Structural
from kalmanac.readers.bundled import dataset
from kalmanac.readers.reader import read_table
from kalmanac.results.fit import Fit
from kalmanac.statespace.system import StateSpace
from kalmanac.workflows.comparison import compare
from kalmanac.workflows.many.fit_many import fit_many

__version__ = _version("kalmanac")

__all__ = [
    "ARIMA",
    "DFA",
    "IDEM",
    "MARSS",
    "Custom",
    "Fit",
    "KalmanacError",
    "KalmanacWarning",
    "NonGaussian",
    "StateSpace",
    "Structural",
    "compare",
    "dataset",
    "families",
    "fit_many",
    "idem",
    "load",
    "parameters",
    "read_table",
]
