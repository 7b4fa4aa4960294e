"""Free parameters: their constraints, their declaration by users, and maps that are linear in them."""

from kalmanac.parameters.declared import Bounded, Covariance, Free, Positive, Stationary, declare

__all__ = ["Bounded", "Covariance", "Free", "Positive", "Stationary", "declare"]
