"""Models, data and estimates as JSON plus numeric arrays. Decoding builds known types only, and runs no code."""

import dataclasses
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from kalmanac.base.errors import StorageError
from kalmanac.base.stored_labels import decode_index, decode_label, encode_index, encode_label
from kalmanac_backends import Backend

Class = TypeVar("Class", bound=type)

CODE_ARGUMENTS = ("build", "family", "kernel", "process_noise", "obs_correlation")
"""The options whose code `load` can be given again."""

UNSET_WAS_TRUE = ("irregular", "mean", "standardize")
"""Options whose default, None, was True in release 0.1. Only so can asking for one be told from leaving it out."""

ADDED = {"stored": "unless None"}
"""The metadata of a field that a class gained after its release. While it is None, files and hashes are as before."""

DESCRIPTIVE = {"stored": "but not hashed"}
"""Likewise, for a field on which no number depends."""

_FORM = "_stored_form"
_CLASSES: dict[str, type] = {}


class _Form(NamedTuple):
    tag: str
    old_names: dict[str, str]  # by field: what files call it, if not by its name


def stored(tag: str, **old_names: str) -> Callable[[Class], Class]:
    """Let a dataclass be stored under `tag`.

    Saved fits hold the tag and the names and order of the fields, and checkpoints a hash of them. So none may
    change: a renamed field keeps its name in files by ``new_name="old_name"``, and a new one is `ADDED`.
    """

    def register(cls: Class) -> Class:
        setattr(cls, _FORM, _Form(tag, old_names))  # on the class, so that it travels to a worker with it
        _CLASSES[tag] = cls
        return cls

    return register


stored("Engine", name="backend", form="method")(Backend)


def is_outside(cls: type) -> bool:
    """Whether a class was written outside Kalmanac."""
    return cls.__module__.partition(".")[0] not in ("kalmanac", "kalmanac_backends")


class Encoder:
    """Turns a value into JSON, and collects its arrays on the side."""

    def __init__(self, for_hash: bool = False, models_as_text: bool = False) -> None:
        self.arrays: list[np.ndarray] = []
        self.obstacles: list[str] = []  # why the JSON could not be decoded again
        self._for_hash, self._models_as_text = for_hash, models_as_text

    def __call__(self, value: Any, field: str = "", outside: bool = False) -> Any:
        """`field` names the option that holds the value, and `outside` says that a user's class has it."""
        if isinstance(value, np.generic) and (self._for_hash or value.dtype.kind not in "mM"):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            self.arrays.append(value)
            return {"type": "array", "number": len(self.arrays) - 1}
        if isinstance(value, pd.Index):
            return {"type": "index", "name": self(value.name), **encode_index(value, self, self._for_hash)}
        if field == "keys" and isinstance(value, tuple) and not (self._for_hash or outside):
            return self._keys(value)
        if isinstance(value, list | tuple | np.ndarray):
            return [self(item, field, outside) for item in value]
        if isinstance(value, Mapping | pd.Series):
            return {"type": "dict", "items": [[self(key), self(item, field, outside)] for key, item in value.items()]}
        name, form = type(value).__name__, vars(type(value)).get(_FORM)
        if form is not None and not (self._models_as_text and form.tag.startswith("model.")):
            return self._record(value, form)
        if not self._for_hash and (label := encode_label(value, self)) is not None:
            return label
        if field.endswith("basis"):
            raise StorageError(f"The basis {name} cannot be stored: give its class a `kind` that no other basis has.")
        if field == "model":
            self.obstacles.append(f"the class {name} needs a `kind` that no other model has")
        elif field == "components":
            self.obstacles.append(f"the class {name} needs a `kind` that no other component has")
        elif outside and field not in CODE_ARGUMENTS:
            self.obstacles.append(f"the option {field} holds a {name}, and a file holds only numbers, text and arrays")
        # A function given as an option is code. One that serves as the key of a replicate is only a label.
        is_label = not field and not self._for_hash
        if (callable(value) and not is_label) or field in ("family", "kernel"):
            return {"type": "code", "argument": field, "name": getattr(value, "__qualname__", name)}
        return str(value)  # a label of a class that no file can hold, such as an Enum

    def _keys(self, keys: tuple[Any, ...]) -> list[Any]:
        """The keys of replicates, which must stay distinct although some may turn into text."""
        encoded = [self(key) for key in keys]
        counts = Counter(map(repr, encoded))
        if len(counts) < len(set(keys)):
            self.obstacles.append(f"two keys would both be stored as {counts.most_common(1)[0][0]}")
        return encoded

    def _record(self, value: Any, form: _Form) -> dict[str, Any]:
        cls = type(value)
        options = without_unset_additions(cls, options_of(value), self._for_hash)
        options = as_first_release(options) if self._for_hash and not is_outside(cls) else options
        if is_outside(cls) and (obstacle := _obstacle_to_rebuilding(value, form.tag)):
            self.obstacles.append(f"{cls.__name__} {obstacle}")
        encoded = {form.old_names.get(name, name): self(item, name, is_outside(cls)) for name, item in options.items()}
        return {"type": form.tag, "fields": encoded}


class Decoder:
    """The reverse. `code` holds the functions and objects that the user passed in again, by argument."""

    def __init__(self, arrays: list[np.ndarray], code: Mapping[str, Any]) -> None:
        self._arrays, self._code = arrays, code
        self.used_outside_code = bool(code)

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self, value))
        if not isinstance(value, dict):
            return value
        match value["type"]:
            case "float":
                return float(value["value"])
            case "array":
                return self._arrays[value["number"]]
            case "index":
                return decode_index(value, self).rename(self(value["name"]))
            case "label":
                return decode_label(value, self)
            case "dict":
                return {self(key): self(item) for key, item in value["items"]}
            case "code":
                return self._supplied(value["argument"], value["name"])
        return self._record(value["type"], value["fields"])

    def _record(self, tag: str, encoded: dict[str, Any]) -> Any:
        noun, _, kind = tag.partition(".")
        if kind and tag not in _CLASSES:
            raise StorageError(f"This fit uses your own {noun} {kind!r}: import the module that defines it, then load.")
        cls = _CLASSES[tag]
        self.used_outside_code |= is_outside(cls)
        names = {old: name for name, old in vars(cls)[_FORM].old_names.items()}
        return cls(**{names.get(name, name): self._field(name, item) for name, item in encoded.items()})

    def _field(self, name: str, value: Any) -> Any:
        if name == "build" and not (isinstance(value, dict) and value["type"] == "code"):
            raise ValueError("a builder must not be named by its import path")
        return self._code[name] if name == "family" and name in self._code else self(value)

    def _supplied(self, argument: str, name: str) -> Any:
        if argument == "method":  # an optimiser of the user's own is not needed once the fit is done
            return "lbfgs"
        if argument not in self._code:
            raise StorageError(
                f"This fit uses your own {argument} ({name}), and files hold no code: pass it as {argument}=."
            )
        return self._code[argument]


def as_loaded(label: Any) -> Any:
    """A label as it comes back from a file: equal to itself or, if it is of a class of a user's, as its text."""
    encode = Encoder()
    return Decoder(encode.arrays, {})(encode(label))


def options_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass by name; none for any other object."""
    declared = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {each.name: getattr(value, each.name) for each in declared}


def without_unset_additions(cls: type, options: Mapping[str, Any], for_hash: bool = True) -> dict[str, Any]:
    """Options of a class, less those that are `ADDED` and None. A hash leaves out what is `DESCRIPTIVE` too."""
    declared = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    unset = {each.name for each in declared if each.metadata in (ADDED, DESCRIPTIVE) and options.get(each.name) is None}
    unset |= {each.name for each in declared if each.metadata == DESCRIPTIVE and for_hash}
    return {name: value for name, value in options.items() if name not in unset}


def as_first_release(options: Mapping[str, Any]) -> dict[str, Any]:
    """A model's options as release 0.1 wrote them, for a hash that finds its work again."""
    written = {name: True if name in UNSET_WAS_TRUE and value is None else value for name, value in options.items()}
    is_plain_field = options.get("kind") == "idem" and "pixels" not in str(options.get("basis"))
    if is_plain_field and options.get("process_noise", "") is None:
        written["process_noise"] = "scalar"  # which its config used to spell out
    is_new_model = options.get("irregular") is True and options.get("family") is not None
    return written | ({"irregular": "in the signal"} if is_new_model else {})


def from_first_release(options: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse, for the options that release 0.1 stored."""
    return {name: None if name in UNSET_WAS_TRUE and value is True else value for name, value in options.items()}


def holds_code(value: Any) -> bool:
    """Whether a model, or any option, has a function or a class of a user's in it, which no hash can identify."""
    if isinstance(value, Mapping):
        return holds_code(list(value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_code, value))
    if value is None or isinstance(value, int | float | str | np.generic | np.ndarray):
        return False
    return callable(value) or is_outside(type(value)) or holds_code(options_of(value) or getattr(value, "__dict__", {}))


def _obstacle_to_rebuilding(value: Any, tag: str) -> str | None:
    cls, registered = type(value), _CLASSES.get(tag, type(value))
    if registered.__qualname__ != cls.__qualname__:
        return f"has lost its kind to the class {registered.__name__}, which was defined later"
    if not dataclasses.is_dataclass(value) and vars(value):
        return "must be a dataclass, since only fields are stored"
    try:
        same = fingerprint(options_of(cls(**options_of(value)))) == fingerprint(options_of(value))
    except (TypeError, ValueError):
        same = False
    return None if same else "does not give the same object again when it is called with its own fields"


def fingerprint(value: Any, models_as_text: bool = False) -> str:
    """A hash of anything that can be stored."""
    encoder = Encoder(for_hash=True, models_as_text=models_as_text)
    digest = hashlib.sha256(json.dumps(encoder(value)).encode())
    for array in encoder.arrays:
        digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
