"""Numbers that a user's code computes. Stored work holds them, since a name or a hash cannot tell code apart."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kalmanac.base.errors import StorageError


class ChangedModelError(StorageError):
    """Stored work has the right data and options, but comes from code that computed something else.

    Its argument is the file or folder.
    """

    def __str__(self) -> str:
        return (
            f"{self.args[0]} holds the work of another model: your code, or something that it uses, now computes "
            "other numbers. Nothing was changed. Remove it to fit afresh, or name another place."
        )


@dataclass(frozen=True)
class Signature:
    """`estimation.signing` makes it. Another machine rounds differently, so each value has a tolerance."""

    names: list[str]  # of the parameters and the states
    values: list[float]  # NaN where the code gives none
    tolerances: list[float]

    def to_json(self) -> dict[str, Any]:
        """The form in which it is stored."""
        return asdict(self)

    def matches(self, stored: Any) -> bool:
        """Whether `stored`, which `to_json` gave, is of the same code."""
        try:
            other = Signature(**stored)
            same_form = other.names == self.names and len(other.values) == len(self.values)
            return same_form and bool(np.isclose(other.values, self.values, 0, self.tolerances, equal_nan=True).all())
        except (TypeError, ValueError):
            return False


def signed(record: dict[str, Any], signature: Signature | None, place: object) -> dict[str, Any]:
    """The record of some stored work, with the signature in it. One that bears another is refused.

    A model without a user's code has no signature, and neither has the work of release 0.1.
    """
    if signature is None:
        return record
    if "signature" in record and not signature.matches(record["signature"]):
        raise ChangedModelError(place)
    return {"signature": signature.to_json()} | record
