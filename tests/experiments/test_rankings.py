"""A ranking says what is wrong with its fits, and loses none of them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac_experiments.rankings.ordering import Entry, rank
from kalmanac_experiments.rankings.report import render_report
from kalmanac_experiments.rankings.terminal import show_rankings
from kalmanac_experiments.sweeps import nested

# The likelihood of `wide` has a maximum near each whole number, and `narrow` holds it at the highest.
BUILDERS = """
import numpy as np, kalmanac as km

def narrow(p):
    return wide({**p, "turn": 0.0})

def wide(p):
    turn = p["turn"]
    error = 100 * (1 - np.cos(2 * np.pi * turn)) + 30 * turn**2
    return km.StateSpace(transition=0.5, state_cov=p["q"], design=1.0, obs_cov=1e4, obs_intercept=919 + error)
"""


@pytest.fixture
def trapped(here):
    """A sweep whose larger model starts beside a low maximum."""
    Path("waves.py").write_text(BUILDERS)
    Path("my/model").mkdir(parents=True)
    for name, more in {"narrow": "", "wide": ", turn: 2.0"}.items():
        params = f"{{q: {{start: 10000.0, constraint: positive}}{more}}}"
        Path(f"my/model/{name}.yaml").write_text(f"defaults: [custom, _self_]\nbuild: waves:{name}\nparams: {params}")
    return "sweep", "--config-dir", "my", "data=nile", "model=narrow,wide", "fit.method=lbfgs", "output=out"


def ranking():
    return pd.read_csv("out/ranking.csv", index_col="job")


def entry(name, aicc, **result):
    scores = {
        "aicc": aicc,
        "loglik": -aicc / 2,
        "n_params": 12,
        "converged": True,
        "status": "converged",
        "comparison_key": "k",
    }
    return Entry(name, "finished", "0123456789abcdef", scores | result)


def test_boundaries_and_warnings_stand_beside_their_job(kalmanac, tracked):
    km.dataset("nile")[:5].to_csv("short.csv")
    shown = kalmanac("sweep", "data.path=short.csv", "model=structural", "model.autoregressive=0,1", "output=out")
    table, report = ranking().fillna(""), Path("out/report.html").read_text()
    assert "on the boundary" in table["status"]["model.autoregressive=0"]
    assert ["too few values" in table["warnings"][f"model.autoregressive={order}"] for order in (0, 1)] == [False, True]
    for text in (shown.out, kalmanac("runs").out):
        assert re.search(r"autoregressive=0 .*on the boundary", text)
        assert re.search(r"autoregressive=1 .*\n(  .*\n)*  +There are too few values", text)
    rows = {re.search(r"autoregressive=(\d)", row)[1]: row for row in re.findall(r"<tr class.*?</tr>", report, re.S)}
    assert "on the boundary" in rows["0"] and "too few values" in rows["1"] and "too few values" not in rows["0"]


def test_names_stay_whole_at_80_columns(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    settings = ["model.trends=2", "model.R=diagonal and unequal", "model.basis={kind:bisquare,size:100,resolutions:2}"]
    status = "converged, on the boundary: " + ", ".join(["R.(unemployment,unemployment)"] * 4)
    show_rankings(rank([entry(", ".join(settings), 12345.678, status=status), entry(settings[0], 23456.789)]), 30, "")
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    assert all(any(text in line for line in lines) for text in [*settings, "12345.678", "11111.111", "01234567"])


@pytest.mark.parametrize("files", [1, 2500])
def test_the_report_of_10000_jobs_is_small_and_keeps_the_doubtful_ones(tmp_path, files):
    (tmp_path / ".ledger.json").write_text('{"key": "", "name": "", "tags": {}}')
    entries = [
        entry(f"fit.seed={i}", float(i), params={"a": 1.0}, warnings=["Mind it."] * (i == 9999)) for i in range(10_000)
    ]
    entries = [replace(each, folder=tmp_path, data=f"{i % files}.csv") for i, each in enumerate(entries)]
    report = render_report("many", rank(entries), {})
    assert len(report) < 1_000_000 and "ranking.csv" in report
    assert ("Mind it." in report) == (files == 1)


def test_a_job_below_one_nested_in_it_is_refitted_tracked_and_reproduced(kalmanac, trapped, tracked, result):
    assert "model=wide: Refitted from the estimate of model=narrow" in kalmanac(*trapped).err
    table = ranking()
    assert table["loglik"]["model=wide"] >= table["loglik"]["model=narrow"] - 1e-6
    folder = Path("out/jobs", table["folder"]["model=wide"])
    assert result(folder)["refit"]["first"]["loglik"] < table["loglik"]["model=wide"] - 5
    logged = tracked.client.get_run(table["run_id"]["model=wide"]).data.metrics
    assert [logged[name] for name in ("loglik", "aicc")] == [result(folder)[name] for name in ("loglik", "aicc")]
    assert re.search(r"result +match", kalmanac("reproduce", table["run_id"]["model=wide"]).out)
    assert "Refitted" not in kalmanac(*trapped).err and ranking().equals(table)


def test_it_is_marked_if_the_refit_fails(kalmanac, trapped, monkeypatch):
    refits = []
    monkeypatch.setattr(nested, "fit_single", lambda *_: refits.append(1) or 1 / 0)
    for _ in range(2):
        assert "Not at its maximum: the estimate of model=narrow" in kalmanac(*trapped).out
    assert ranking()["warnings"]["model=wide"].count("Not at its maximum") == len(refits) == 1


def test_a_larger_model_that_does_not_hold_the_smaller_is_left_alone(kalmanac):
    kalmanac("sweep", "data=sunspots", "model=arima", "model.order=[2,0,0],[0,0,3]", "tracking=none", "output=out")
    assert list(np.sign(ranking()[["loglik", "n_params"]].diff().iloc[1])) == [-1, 1]
    assert not ranking()["warnings"].astype(str).str.contains("estimate of").any()


@pytest.mark.parametrize("other", [("data=nile", "model=structural"), ("data=nile", "model=arima")])
def test_a_sweep_of_other_data_is_refused(kalmanac, tracked, other):
    kalmanac("sweep", "data=sunspots", "model=arima", "model.order.0=1,2", "output=out")
    before = [file.read_bytes() for file in (Path("out/ranking.csv"), Path("out/report.html"))], tracked()[0].info
    assert (
        "holds a sweep of other data (arima on sunspots"
        in kalmanac("sweep", *other, "fit.seed=0,1", "output=out", code=1).err
    )
    assert (
        [file.read_bytes() for file in (Path("out/ranking.csv"), Path("out/report.html"))],
        tracked()[0].info,
    ) == before
    kalmanac("sweep", *other, "fit.seed=0,1", "output=out", "overwrite=true")
    assert sorted(ranking().index) == ["fit.seed=0", "fit.seed=1"]
    assert len({run.data.tags.get("mlflow.parentRunId") for run in tracked()} - {None}) == 2


def test_a_sweep_of_the_same_data_adds_to_the_ranking(kalmanac, tracked):
    km.dataset("nile").to_csv("flow.csv")
    shared = "sweep", "data.path=flow.csv", "fit.holdout=5", "output=out"
    kalmanac(*shared, "model=arima", "model.order=[1,0,0],[2,0,0]")
    name = tracked()[0].info.run_name
    kalmanac(*shared, "model=structural")
    arima = [f"model=arima, model.order=[{p},0,0]" for p in (1, 2)]
    assert sorted(ranking().index) == [*arima, "model=structural"] and list(ranking()["rank"]) == [1, 2, 3]
    assert tracked()[0].info.run_name == name
    (km.dataset("nile") + 1).to_csv("flow.csv")
    kalmanac(*shared, "model=arima")
    stale = ranking()["warnings"].fillna("").str.contains("before flow.csv changed")
    assert stale.to_dict() == {arima[0]: False, arima[1]: True, "model=structural": True}
