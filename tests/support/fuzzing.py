"""Seeded damage to saved files, and seeded nonsense for the cells of a MARSS model."""

import io
import json
import zipfile

import numpy as np

ODD_VALUES = [None, True, 0, -1, 1, 2, 7, 10**9, 10**30, 0.5, -1e308, "", "x", "level", [], [[]], [0], ["a", "a"], {}]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def with_damaged_bytes(rng, content):
    """Some bytes overwritten, dropped or repeated."""
    place, length = rng.integers(len(content)), rng.integers(1, 9)
    patch = pick(rng, [b"", rng.bytes(length), b"\xff" * length, content[place : place + length] * 2])
    return content[:place] + patch + content[place + length :]


def with_damaged_json(rng, content):
    """Valid JSON in which one value is odd, gone, or taken from another place."""
    document = json.loads(content)
    places = list(_places(document))
    (parent, key), (other, other_key) = pick(rng, places), pick(rng, places)
    action = rng.integers(5)
    if action == 0:
        del parent[key]
    else:
        parent[key] = json.loads(json.dumps(other[other_key] if action == 1 else pick(rng, ODD_VALUES)))
    return json.dumps(document).encode()


def with_damaged_array(rng, content):
    """A valid .npy file of another shape or type, or with an odd value."""
    array = np.load(io.BytesIO(content))
    odd = array.astype(float if array.dtype.kind == "f" else int)
    odd.flat[: min(1, odd.size)] = pick(rng, [-1, 0, 10**9, *([np.nan, np.inf] if odd.dtype.kind == "f" else [])])
    flags = np.nan_to_num(array) > 0
    others = [odd, array[1:], array[..., 1:], array[None], array.T, array[::-1], array.ravel(), array * 1.0, flags]
    np.save(file := io.BytesIO(), pick(rng, others))
    return file.getvalue()


def with_damaged_member(rng, content):
    """A saved file whose zip is sound, checksums too, and one of whose members is not."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "fit.json" if rng.random() < 0.6 else pick(rng, list(members))
    damage = with_damaged_json if name == "fit.json" else with_damaged_array
    members[name] = (with_damaged_bytes if rng.random() < 0.2 else damage)(rng, members[name])
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return file.getvalue()


def _places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node[:4]) if type(node) is list else ():
        yield node, key
        yield from _places(child)


_PIECES = [*"ab.+-*() ,e_/^0", "a", "b", "+", "*", "1", "2.5", "1e308", "1e-320", "nan", "inf", "\n", "é", "²", "٣"]
_ODD_CELLS = [None, True, np.nan, np.inf, 10**400, 1e308, -1, 1j, b"a", [], ["a"], {"a": 1}, np.float32(2), ""]
_WORDS = ["zero", "identity", "unconstrained", "equal", "diagonal and equal", "equalvarcov", "scaling", "onestate"]


def marss_cell(rng):
    """A number, a name, an expression, or something that only looks like one."""
    kind = rng.integers(8)
    if kind == 0:
        return pick(rng, _ODD_CELLS)
    if kind < 4:
        return "".join(pick(rng, _PIECES) for _ in range(rng.integers(1, 7)))
    return pick(rng, [0, 0, 1, 0.5, "a", "b", "2*a", "a+b", "1-a", "1e308*a+1e308*a", "1e308+1e308", "1e-320*a"])


def marss_letter(rng, letter):
    """A matrix for a model of two series, in any of the forms that a letter takes, with some cells made up."""
    is_vector = letter in ("U", "A", "x0")
    cells = [[0], [0]] if is_vector else [[1, 0], [0, 1]]
    for _ in range(rng.integers(1, 3)):
        pick(rng, cells)[0 if is_vector else rng.integers(2)] = marss_cell(rng)
    odd = pick(rng, [marss_cell(rng), pick(rng, ODD_VALUES), pick(rng, _WORDS), cells, cells[:1], [cells] * 3])
    design = {"f": np.zeros((2, len(cells[0]))), "D": np.ones((2 * len(cells[0]), 1))}
    forms = [
        *[cells] * 5,
        odd,
        {"groups": odd},
        design | {pick(rng, ["f", "D", "names"]): odd},
        {"cells": cells} | {pick(rng, ["left", "cells", "right"]): odd},
    ]
    return pick(rng, forms)
