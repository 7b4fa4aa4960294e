"""Where bases written for release 0.1 find their base class."""

from kalmanac.spatial.bases import Basis

__all__ = ["Basis"]
