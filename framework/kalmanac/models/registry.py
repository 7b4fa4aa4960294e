"""The kinds of model by name, for configs and saved fits."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from kalmanac.base.errors import ModelError
from kalmanac.base.messages import suggest
from kalmanac.models.arima import ARIMA
from kalmanac.models.base import Model
from kalmanac.models.custom import Custom
from kalmanac.models.dfa import DFA
from kalmanac.models.idem.model import IDEM
from kalmanac.models.marss.model import MARSS
from kalmanac.models.structural.model import Structural

MODELS: dict[str, Any] = {model.kind: model for model in (MARSS, DFA, Structural, ARIMA, Custom, IDEM)}


def build_model(spec: Mapping[str, Any]) -> Model:
    """A model from {"kind": ..., option: value, ...}. An option that is None keeps its default."""
    options = {name: value for name, value in spec.items() if value is not None}
    kind = options.pop("kind", None)
    if kind not in MODELS:
        raise ModelError(f"Unknown kind of model {kind!r}: choose one of {', '.join(MODELS)}.")
    fields = dataclasses.fields(MODELS[kind])
    known = [field.name for field in fields]
    if unknown := [name for name in options if name not in known]:
        others = [f"model={name}" for name, model in MODELS.items() if unknown[0] in model.__dataclass_fields__]
        hint = f"It belongs to {' or '.join(others)}." if others else suggest(unknown[0], known)
        raise ModelError(f"A {kind} model has no option {unknown[0]!r}. {hint}")
    if absent := [field.name for field in fields if field.default is dataclasses.MISSING and field.name not in options]:
        raise ModelError(f"A {kind} model needs the option {absent[0]!r}.")
    model: Model = MODELS[kind](**options)
    return model
