"""Tidy and show the options that a user gives to a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, frozen, options_of


def names_of(option: str, given: Any) -> tuple[str, ...]:
    """An option that names covariate columns, as a tuple."""
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(
            f"{option} names columns of the covariates, such as {option}=['temp']; pass the values to fit()."
        )
    if len(set(names)) < len(names):
        raise ModelError(f"{option} names a column twice: {list(names)}.")
    return names


def snapshot(value: Any, keep_labels: bool = False) -> Any:
    """A copy that later changes to the user's lists and arrays cannot reach."""
    if isinstance(value, Mapping):
        return {key: snapshot(item, keep_labels) for key, item in value.items()}
    if keep_labels and isinstance(value, pd.DataFrame | pd.Series) and np.array(value).dtype.kind in "fiub":
        return value.copy()
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | pd.Index):
        array = np.array(value)
        return frozen(array) if array.dtype.kind in "fiub" else snapshot(array.tolist())
    if isinstance(value, Sequence) and not isinstance(value, str):
        return tuple(snapshot(item, keep_labels) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def brief(value: Any) -> str:
    """An option as a model's `repr` shows it."""
    if isinstance(value, np.ndarray):
        return f"<array {value.shape}>"
    text = getattr(value, "__qualname__", None) or repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def described(thing: Any, first: str | None = None) -> str:
    """The `repr` of a dataclass, with the options that are off their defaults. `first` shows the first of them."""
    declared, options = getattr(thing, "__dataclass_fields__", {}), options_of(thing)
    names = sorted(options, key=lambda name: declared[name].kw_only)[first is not None :]
    listed = [f"{name}={text}" for name in names if (text := brief(options[name])) != brief(declared[name].default)]
    return f"{type(thing).__name__}({', '.join(listed if first is None else [first, *listed])})"
