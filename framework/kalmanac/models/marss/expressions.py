"""Parse one cell of a matrix, such as "0.5+2*a+-1*b". Nothing is ever evaluated."""

import math
import re
from functools import lru_cache

_NUMBER = r"(?>\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_NAME = r"[\w.]+(?: +[\w.]+)*|\([\w., ]+\)"
_FACTOR = re.compile(rf"(?P<signs>[-+\s]*+)(?:(?P<number>{_NUMBER})|(?P<name>{_NAME}))\s*(?P<times>\*?)")


@lru_cache(maxsize=4096)
def parse(text: str) -> tuple[float, tuple[tuple[str, float], ...]] | None:
    """The constant and the (name, coefficient) terms of a linear expression; None if it is not one."""
    terms: dict[str, float] = {}
    constant, position = 0.0, 0
    coefficient, name, in_product = 1.0, None, False
    while position < len(text) or position == 0:
        factor = _FACTOR.match(text, position)
        if factor is None or (name and factor["name"]):  # a product of two names is not linear
            return None
        if position and not in_product and not factor["signs"].strip():  # a further term needs its + or -
            return None
        coefficient *= (-1) ** factor["signs"].count("-") * float(factor["number"] or 1)
        name, in_product, position = name or factor["name"], bool(factor["times"]), factor.end()
        if not math.isfinite(coefficient):
            return None
        if not in_product:
            if name is None:
                constant += coefficient
            else:
                terms[name] = terms.get(name, 0.0) + coefficient
            coefficient, name = 1.0, None
    return None if in_product else (constant, tuple((name, value) for name, value in terms.items() if value))
