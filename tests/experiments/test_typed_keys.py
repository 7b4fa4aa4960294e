"""What is typed is read as it was meant, and no key is passed over in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from support import plugin

LEVEL = ["model=structural", "tracking=none", "output=out"]


@pytest.fixture
def table(here):
    names = ["2020", "01", "1", "1e3", "1000.0", "7"]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6)).cumsum(axis=0), columns=names)
    frame.insert(0, "t", range(30))
    frame.to_csv("digits.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.columns=[2020,01, 1e3,1.10,true,null,1_0,+1]", [2020, "01", "1e3", "1.10", "true", "null", "1_0", "+1"]),
        ("data.columns=[a 01,01 a,01:02,'01',é,007]", ["a 01", "01 a", "01:02", "01", "é", "007"]),
        ("data.time=null", None),
        ("data.sheet=01", "01"),
        ("tracking.name=007", "007"),
        ("tracking.experiment=1.0", "1.0"),
        ("output=1e3", "1e3"),
        ("model.Z={groups:[01,1]}", {"groups": ["01", 1]}),
        ("model.Z.groups=[1.0,1.00]", [1.0, "1.00"]),
        ("model.B=[[+1,1e3]]", [[1, 1000.0]]),
        ("model.family={kind:poisson,exposure:1e3}", {"kind": "poisson", "exposure": 1000.0}),
        ("fit.start={01:1e3, 1:2,c:1e3,1e3:[+1]}", {"01": 1000.0, "1": 2, "c": 1000.0, "1e3": [1]}),
        ("fit.start={'01':2}", {"01": 2}),
        ("fit.start.c=1e3", 1000.0),
        ("fit.treatment.start=1983.10", "1983.10"),
        ("fit.treatment.series=7.0", 7.0),
    ],
)
def test_names_stay_as_typed_and_numbers_stay_numbers(argument, value):
    found = compose_settings(parse_arguments(["model=marss", argument])).to_dict()
    for key in argument.partition("=")[0].split("."):
        found = found[key]
    assert repr(found) == repr(value)


def test_the_options_of_a_user_s_model_stay_numbers():
    settings = compose_settings(parse_arguments([f"model={plugin.Walk.kind}", "model.c=[1e3]", "model.variance=1e-2"]))
    assert (settings.model["c"], settings.model["variance"]) == ([1000.0], 0.01)


@pytest.mark.parametrize(
    ("arguments", "parameter"),
    [
        (["data.columns=[2020,01,1e3]", "model.Z={groups:[01,1,1]}"], "U.01"),
        (["data.columns=01", "model.c=[1]"], "C."),
        (["data.columns=[1e3,7]", "model.d=2020", "fit.treatment.start=2e1", "fit.treatment.series=7"], "D.1e3"),
    ],
)
def test_columns_named_by_digits_are_found(arguments, parameter, kalmanac, table, result):
    kalmanac("run", "data.path=digits.csv", "data.header=1", "tracking=none", "output=out", *arguments)
    assert any(name.startswith(parameter) for name in result("out")["params"])


def test_a_sweep_tells_01_from_1(kalmanac, table):
    kalmanac("sweep", "data.path=digits.csv", "data.header=1", "data.columns=01,1,1e3", *LEVEL)
    found = pd.read_csv("out/ranking.csv").set_index("job")["loglik"]
    for name in ("01", "1", "1e3"):
        assert found[f"data.columns={name}"] == pytest.approx(km.Structural().fit(table[name]).loglik)


def test_the_group_and_the_time_may_be_digits(kalmanac, shops, result):
    pd.read_csv("shops.csv").set_axis(["0", "1", "y"], axis=1).to_csv("shops.csv", index=False)
    kalmanac("run", "data.path=shops.csv", "data.header=1", "data.group=0", "data.time=1", *LEVEL)
    assert result("out")["n_series"] == 12


@pytest.mark.parametrize(
    "argument",
    [
        "fit.chunk_size=5",
        "fit.treatment.kind=smoothed",
        "data.sheet=2",
        "data.dataset=sunspots",
        "data=nile",
        "tracking.experiment=mine",
        "hydra.run.dir=there",
    ],
)
def test_a_key_that_cannot_apply_is_named(argument, kalmanac):
    km.dataset("nile").to_csv("nile.csv")
    messages = kalmanac("run", "data.path=nile.csv", argument, *LEVEL).err.splitlines()
    [warning] = (line for line in messages if line.startswith("Warning"))
    assert argument.partition("=")[0] in warning and "has no effect" in warning


def test_options_for_text_are_named_for_other_files(kalmanac):
    km.dataset("nile").to_parquet(Path("nile.parquet"))
    assert (
        "(data.separator=...) has no effect"
        in kalmanac("run", "data.path=nile.parquet", "data.separator=;", *LEVEL).err
    )


def test_a_key_that_serves_some_jobs_of_a_sweep_is_in_use(kalmanac):
    assert "no effect" not in kalmanac("sweep", "data=nile", "data.separate=false,true", "fit.chunk_size=5", *LEVEL).err
