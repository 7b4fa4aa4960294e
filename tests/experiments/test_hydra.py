"""Hydra as its users know it: --multirun, config files of their own, patterns of files and the Optuna sweeper."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

import kalmanac as km
from kalmanac_experiments import cli
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.sweeps.sweepers import Sweeper

SEARCH = "sweep", "hydra/sweeper=optuna", "data=sunspots", "model=arima", "model.order.0=range(1,9)"


def config(text, *arguments, name="my.yaml"):
    Path("my.yaml").write_text(text)
    return compose_settings(parse_arguments(arguments, config_name=name)).to_dict()


def ranking(folder="out"):
    return pd.read_csv(f"{folder}/ranking.csv")


@pytest.mark.parametrize(
    "arguments",
    [
        ["model=structural", "model.seasonal=12", "model.seasonal.stochastic=false", "fit.treatment.start=1983.10"],
        ["model=arima", "model.order.2=3", "fit.seed=${fit.restarts}", "fit.restarts=4"],
        ["experiment=idem_flow", "model.basis={per_axis:5}", "data.simulate.params.width=0.1", "backend.dtype=float32"],
        ["data.path=a b.csv", "data.columns=[01,1e3]", "fit.start={'Q.(a,b)':0.1}", "fit.start.R=2", "cluster=cuda"],
        ["experiment=demo", "model.R=null", "model.Z={groups:[a,b]}", "tracking.name=007"],
    ],
)
def test_a_sweep_composes_a_job_as_hydra_does(arguments):
    request = parse_arguments(arguments)
    with Sweeper.of(request) as sweeper:
        composed = [sweeper.composer.settings(request.overrides) for _ in range(2)]
    assert composed == [compose_settings(request)] * 2


@pytest.mark.parametrize(
    "start", [["--multirun"], ["run", "-m"], ["sweep", "--multirun"], ["run", "hydra.mode=MULTIRUN"]]
)
def test_multirun_is_a_sweep(here, start):
    assert cli.execute([*start, "data=nile", "fit.seed=1,2", "fit.figures=false", "tracking=none", "output=out"]) == 0
    assert sorted(ranking()["job"]) == ["fit.seed=1", "fit.seed=2"]


def test_all_jobs_get_one_time_stamp(kalmanac):
    kalmanac("sweep", "data=nile", "fit.seed=1,2", "tracking=none", "+output='runs/${now:%f}'")
    assert len(list(Path("runs").glob("*/jobs/*/result.json"))) == 2


@pytest.mark.parametrize(
    "choice",
    [
        "model: {kind: dfa, trends: 2}",
        "defaults: [{model: dfa}, _self_]\nmodel: {trends: 2}",
        "defaults: [config, _self_, {override /model: dfa}]\nmodel: {trends: 2}",
        "# @package _global_\ndefaults: [{override model: dfa}]\nmodel: {trends: 2}",
    ],
)
def test_a_file_says_only_what_differs(here, choice):
    found = config(
        f"{choice}\ndata: {{path: a.csv}}\ncluster: local\nfit: {{seed: 3, restarts: 5}}", "fit.seed=4", name="my"
    )
    typed = "model=dfa", "model.trends=2", "data.path=a.csv", "cluster=local", "fit.restarts=5", "fit.seed=4"
    assert found == compose_settings(parse_arguments(typed)).to_dict()


def test_a_file_includes_its_neighbours_and_yields_to_a_typed_choice(here):
    Path("site.yaml").write_text("data: {dataset: nile}\nfit: {restarts: 7}")
    found = config("defaults: [site]\nmodel: {kind: dfa, trends: 2}", "model=arima")
    assert (found["data"]["dataset"], found["fit"]["restarts"], found["model"]["kind"]) == ("nile", 7, "arima")
    assert "trends" not in found["model"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fit: {sede: 1}", "Did you mean 'fit.seed'"),
        ("[1, 2]", "must hold keys"),
        ("a: [", "Cannot read"),
        ("fit: 3", "fit: must"),
    ],
)
def test_a_mistake_in_a_file_is_named(kalmanac, text, message):
    Path("my.yaml").write_text(text)
    assert message in kalmanac("run", "--config-name", "my.yaml", code=1).err
    assert "no config file absent" in kalmanac("run", "-cn", "absent", code=1).err


def test_the_config_of_a_run_runs_again_or_sweeps(kalmanac, result):
    kalmanac("run", "data=nile", "model=arima", "model.order=[1,0,1]", "tracking=none", "output=first")
    kalmanac("run", "--config-path", "first", "--config-name", "config", "output=second")
    assert result("second") == result("first")
    saved = yaml.safe_load(Path("first/config.yaml").read_text())
    Path("my.yaml").write_text(yaml.safe_dump(saved | {"hydra": {"sweeper": {"params": {"model.order.0": "1,2"}}}}))
    assert "--multirun" in kalmanac("run", "--config", "my.yaml", code=1).err
    kalmanac("run", "-m", "--config", "my.yaml", "output=out")
    assert list(ranking()["job"]) == ["model.order.0=1", "model.order.0=2"]


def test_a_pattern_ranks_the_models_within_each_file(kalmanac, here, monkeypatch):
    (work := here / "site [1]" / "sites").mkdir(parents=True)
    monkeypatch.chdir(work.parent)
    macro = km.dataset("us_macro")
    for name, column in {"a": "gdp", "b": "interest", "copy of a": "gdp"}.items():
        macro[[column]].to_csv(f"sites/{name}.csv")
    sweep = "model=arima", "model.order=[0,0,0],[1,0,0]", "tracking=none", "output=out"
    shown = kalmanac("sweep", "data.path=sites/*.csv", *sweep).out
    assert "sites/b.csv: Ranked by AICc" in shown and "Best in 2 of 3: model.order=[1,0,0]" in shown
    for file, jobs in ranking().groupby("data"):
        fits = {
            f"data.path={file}, model.order=[{p},0,0]": km.ARIMA((p, 0, 0)).fit(km.read_table(file)) for p in (0, 1)
        }
        assert list(jobs["job"]) == list(km.compare(fits).index) and list(jobs["rank"]) == [1, 2]
    assert ranking()["group"].nunique() == 3
    assert "Skipping 4 of 4" in kalmanac("sweep", "data.path=glob(sites/?.csv)", *sweep).err
    assert "matches 3 file(s)" in kalmanac("run", "data.path=sites/*.csv", code=1).err
    assert "There is no file" in kalmanac("sweep", "data.path=sites/*.txt", code=1).err


def test_a_search_is_tracked_and_carries_on_as_if_it_had_not_stopped(kalmanac, tracked):
    quick = "hydra.sweeper.sampler.n_startup_trials=3"
    kalmanac(*SEARCH, quick, "hydra.sweeper.n_trials=4")
    kalmanac(*SEARCH, quick, "hydra.sweeper.n_trials=12")
    kalmanac(*SEARCH, quick, "hydra.sweeper.n_trials=12", "tracking=none", "output=out")
    [resumed] = Path("outputs").iterdir()
    assert ranking(resumed)[["job", "aicc"]].equals(ranking()[["job", "aicc"]])
    parent, *trials = tracked()
    assert [run.data.tags["mlflow.parentRunId"] for run in trials] == [parent.info.run_id] * len(ranking())
    assert ranking()["job"][0] == "model.order.0=9"  # the best of the range, which for Optuna includes its end


@pytest.mark.parametrize(("direction", "sign"), [("minimize", -1), ("maximize", 1)])
def test_a_search_is_told_the_held_out_score_and_the_worst_for_a_failure(kalmanac, monkeypatch, direction, sign):
    told, value_of = {}, Sweeper.value_of
    monkeypatch.setattr(Sweeper, "value_of", lambda self, entry: told.setdefault(entry.name, value_of(self, entry)))
    search = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", f"hydra.sweeper.direction={direction}"
    kalmanac(
        "sweep", *search, "data=nile", "model=arima", "model.order.1=0,1,-1", "fit.holdout=10", "tracking=none", code=1
    )
    nile = km.dataset("nile")
    scores = {
        f"model.order.1={d}": km.ARIMA((1, d, 0)).fit(nile[:-10]).forecast_score(nile[-10:])["log_score"]
        for d in (0, 1)
    }
    assert told == pytest.approx(
        {name: sign * score for name, score in (scores | {"model.order.1=-1": -float("inf")}).items()}
    )


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("model.order.1=0,1", "cannot be compared"),
        ("hydra.sweeper.direction=[minimize,maximize]", "one score"),
        ("model.order.0=1", "nothing to search"),
    ],
)
def test_a_search_without_one_score_is_refused(kalmanac, argument, message):
    assert message in kalmanac(*SEARCH, argument, "tracking=none", code=1).err


@pytest.mark.parametrize("typed", ["3", "3,4"])
def test_a_typed_value_replaces_the_range_in_a_file(kalmanac, typed):
    Path("my.yaml").write_text(
        "data: nile\nmodel: arima\nhydra: {sweeper: {params: {model.order.0: '1,2', fit.seed: '0,1'}}}"
    )
    kalmanac("sweep", "-cn", "my.yaml", f"model.order.0={typed}", "tracking=none", "output=out")
    assert len(ranking()) == 2 * len(typed.split(",")) and ranking()["n_params"].min() == 5
    assert not ranking()["job"].str.contains("order.0=[12]").any()


def test_a_saved_config_cannot_replace_its_folder(kalmanac):
    kalmanac("sweep", "data=nile", "fit.seed=1,2", "tracking=none", "output=out", "overwrite=true")
    kalmanac("run", "-cn", next(Path("out/jobs").glob("*/config.yaml")), "overwrite=true")
    assert len(ranking()) == len(list(Path("out/jobs").iterdir())) == 2
    assert "says only where a sweep ran" in kalmanac("sweep", "-cn", "out/config.yaml", code=1).err
