"""State-space models: exact filters and smoothers, constrained EM, counts and fields."""

from importlib.metadata import version as _version

from kalmanac import families, idem, parameters
from kalmanac.data.bundled import dataset
from kalmanac.data.reader import read_table
from kalmanac.errors import KalmanacError, KalmanacWarning
from kalmanac.idem.model import IDEM
from kalmanac.inference.comparison import compare
from kalmanac.models.arima import ARIMA
from kalmanac.models.custom import Custom
from kalmanac.models.dfa import DFA
from kalmanac.models.marss.model import MARSS
from kalmanac.models.structural import Structural
from kalmanac.nongaussian.system import NonGaussian
from kalmanac.results.fit import Fit
from kalmanac.sharding.many import fit_many
from kalmanac.statespace.system import StateSpace
from kalmanac.storage.fits import load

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
