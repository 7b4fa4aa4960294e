"""Where models written for release 0.1 find `Dynamics`, under its name of then."""

from kalmanac.data.observations import Window
from kalmanac.engines.dynamics import Dynamics as SystemMap
from kalmanac.engines.dynamics import Start

__all__ = ["Start", "SystemMap", "Window"]
