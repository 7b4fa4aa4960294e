"""Whatever is done to a saved file or a checkpoint, it either works or raises a KalmanacError."""

import io
import json
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.errors import StorageError
from support.fuzzing import with_damaged_bytes, with_damaged_member

pytestmark = pytest.mark.filterwarnings("ignore")

SAMPLES = Path(__file__).parents[2] / "compatibility" / "samples" / "version-2"
NILE = km.dataset("nile")["flow"]


def use(result):
    """Ask for each part that was stored."""
    repr(result)
    if isinstance(result, km.Fit):
        _ = result.params, result.trace, result.restarts, result.states.mean, result.forecast(2).mean


def saved_bytes(name, path):
    replicates = {("a", pd.Timestamp("2020", tz="dateutil/Europe/Berlin")): NILE[:30], pd.Period("2020"): NILE[30:60]}
    if name == "replicates":
        km.Structural().fit(replicates).save(path)
    elif name == "validation":
        km.cross_validate(km.Structural(), replicates, origins=2).save(path)
    else:
        path = SAMPLES / f"{name}.kalmanac"
    return path.read_bytes()


@pytest.mark.parametrize("name", ["additive", "arima", "counts", "dfa", "idem", "replicates", "validation"])
def test_random_damage_to_a_saved_file(name, tmp_path):
    content, rng = saved_bytes(name, path := tmp_path / "saved"), np.random.default_rng(0)
    for damage in [with_damaged_bytes] * 15 + [with_damaged_member] * 60:
        path.write_bytes(damage(rng, content))
        with suppress(km.KalmanacError):
            use(km.load(path))


def rewritten(name, path, change):
    """A sample in a sound zip, after `change(header, arrays)`, where the arrays are the bytes of each."""
    with zipfile.ZipFile(SAMPLES / f"{name}.kalmanac") as old:
        header = json.loads(old.read("fit.json"))
        arrays = [old.read(f"arrays/{number}.npy") for number in range(header["arrays"])]
    change(header, arrays)
    with zipfile.ZipFile(path, "w") as new:
        new.writestr("fit.json", json.dumps(header))
        for number, array in enumerate(arrays):
            new.writestr(f"arrays/{number}.npy", array)
    return path


@pytest.mark.parametrize(
    ("name", "part", "field", "change", "blamed"),
    [
        ("arima", "estimate", "params", lambda array: array[:, 1:], "estimates"),
        ("arima", "data", "y", lambda array: array[None], "values"),
        ("arima", "data", "y", lambda array: array[:, 1:], "times"),
        ("arima", "data", "covariates", lambda array: array[..., 1:], "covariates"),
        ("idem", "data", "step", lambda array: array + 10**9, "times"),
        ("idem", "data", "z", lambda array: array[1:], "values"),
    ],
)
def test_an_array_that_does_not_fit_the_rest_is_refused(name, part, field, change, blamed, tmp_path):
    def changed(header, arrays):
        number = header[part]["fields"][field]["number"]
        np.save(file := io.BytesIO(), change(np.load(io.BytesIO(arrays[number]))))
        arrays[number] = file.getvalue()

    with pytest.raises(StorageError, match=f"damaged.*its {blamed}"):
        km.load(rewritten(name, tmp_path / "saved", changed))


@pytest.mark.parametrize(("field", "value"), [("status", []), ("status", [[]]), ("trace", 7), ("restarts", [["k"]])])
def test_a_history_of_another_form_is_refused(field, value, tmp_path):
    path = rewritten("arima", tmp_path / "saved", lambda header, _: header["estimate"]["fields"].update({field: value}))
    with pytest.raises(StorageError, match="damaged"):
        km.load(path)


def test_an_array_that_claims_terabytes_allocates_nothing(tmp_path):
    def claim(_, arrays):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
        arrays[0] = file.getvalue()

    with pytest.raises(StorageError, match="does not match its header"):
        km.load(rewritten("arima", tmp_path / "saved", claim))


def test_restarts_of_a_data_set_that_does_not_exist_are_done_again(tmp_path):
    """A checkpoint without a checksum may hold any number, and the kernels do not check their indices."""
    content = json.loads((SAMPLES / "restarts-checkpoint.json").read_text())
    content["entries"]["1 restarts 0"][2][0] = 10**9
    (path := tmp_path / "checkpoint").write_text(json.dumps(content))
    y, stages = NILE.set_axis(pd.date_range("2020-01-01", periods=100, tz="dateutil/UTC")), set()
    fit = km.ARIMA((1, 0, 1)).fit(y, restarts=12, checkpoint=path, progress=lambda stage, *_: stages.add(stage))
    assert "restarts" in stages and fit.loglik == pytest.approx(-637.0388, abs=1e-4)
