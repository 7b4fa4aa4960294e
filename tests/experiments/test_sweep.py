import re
from pathlib import Path

import pandas as pd
import pytest

import kalmanac as km
from kalmanac_experiments.rankings.ordering import Entry, rank


def test_a_sweep_is_ranked_reported_and_tracked_despite_a_failure(kalmanac, tracked):
    shown = kalmanac("sweep", "model=dfa", "model.trends=2,9,1,1", "output=out", code=1, figures=True)
    ranking = pd.read_csv("out/ranking.csv")
    expected = km.compare({f"model.trends={m}": km.DFA(m).fit(km.dataset("us_macro")) for m in (1, 2)})
    assert list(ranking["job"]) == [*expected.index, "model.trends=9"]
    assert list(ranking["behind"][:2]) == pytest.approx(list(expected["delta"]))
    assert "failed: 9 trends need" in shown.out

    parent, *children = tracked()
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    assert sorted(run.info.status for run in children) == ["FAILED", "FINISHED", "FINISHED"]
    assert parent.info.status == "FAILED"
    assert "report.html" in {artifact.path for artifact in tracked.client.list_artifacts(parent.info.run_id)}
    report = Path("out/report.html").read_text()
    assert report.count('src="data:image/png') >= 4
    assert not re.search(r'(src|href)="(?!data:|#)|<script|url\(', report)


def test_a_rerun_does_only_what_is_new_or_changed(kalmanac, tracked):
    km.dataset("nile").to_csv("flow.csv")
    sweep = "sweep", "data.path=flow.csv", "model=arima", "output=out"
    kalmanac(*sweep, "model.order=[1,0,0],[1,0,1]")
    assert "Skipping 2 of 3" in kalmanac(*sweep, "model.order=[1,0,0],[1,0,1],[2,0,0]", "cluster.workers=1").err
    assert len(tracked()) == 1 + 3
    km.dataset("nile")[1:].to_csv("flow.csv")
    assert "Skipping" not in kalmanac(*sweep, "model.order=[1,0,0],[1,0,1]").err
    assert len(list(Path("out").rglob("result.json"))) == 5
    assert "other settings" in kalmanac("run", "data=nile", "output=out", code=1).err


def test_held_out_forecasts_rank_what_aicc_cannot(kalmanac):
    assert "cannot be compared" in kalmanac("sweep", "data=nile", "model=arima,structural").out
    kalmanac("sweep", "data=nile", "model=arima,structural", "fit.holdout=10", "output=out")
    nile, ranking = km.dataset("nile"), pd.read_csv("out/ranking.csv")
    scores = [model.fit(nile[:-10]).forecast_score(nile[-10:])["log_score"] for model in (km.ARIMA(), km.Structural())]
    assert list(ranking["holdout_log_score"]) == pytest.approx(sorted(scores, reverse=True))
    assert list(ranking["rank"]) == [1, 2]


@pytest.mark.parametrize("separate", ["false", "true"])
def test_a_covariate_is_no_series_even_in_the_job_that_leaves_it_out(kalmanac, separate):
    km.dataset("us_macro")[["gdp", "income"]].to_csv("own.csv")
    data = "data.path=own.csv", "data.covariates=[income]", f"data.separate={separate}", "tracking=none"
    shown = kalmanac("sweep", *data, "model=arima", "model.regressors=[],[income]", "output=out")
    assert "does not use income" in shown.err
    assert list(pd.read_csv("out/ranking.csv")["rank"]) == [1, 2]


def test_a_fit_that_did_not_converge_cannot_win():
    results = {"spike": (-1e6, False), "good": (10.0, True), "fair": (12.0, True)}
    [ranking] = rank(
        Entry(name, "finished", None, {"aicc": aicc, "converged": converged, "comparison_key": "k"})
        for name, (aicc, converged) in results.items()
    )
    assert [entry.name for entry in ranking.entries] == ["good", "fair", "spike"]


def test_a_job_that_exits_or_lacks_its_file_stops_no_other(kalmanac, custom):
    shown = kalmanac("sweep", *custom, "model.build=mine:broken,mine:level,mine:absent", code=1)
    assert "no such luck" in shown.out
    assert "2 of 3 jobs failed" in shown.err
    km.dataset("nile").to_csv("é (1).csv")
    assert "1 of 2 jobs failed" in kalmanac("sweep", "data.path=é (1).csv,absent.csv", code=1).err


@pytest.mark.parametrize(
    ("argument", "message"),
    [("fit.sede=1,2", "Unknown key"), ("model.colour=1,2", "no option"), ("cluster.workers=1,2", "cannot be swept")],
)
def test_a_sweep_that_cannot_start_writes_nothing(kalmanac, argument, message):
    assert message in kalmanac("sweep", argument, code=1).err
    assert not Path("outputs").exists()


def test_names_stay_text_in_the_report(kalmanac):
    name = "<img src=x onerror=alert(1)>"
    km.dataset("us_macro").iloc[:40, :2].set_axis([name, "b"], axis=1).to_csv("<b>.csv")
    kalmanac("sweep", "data.path=<b>.csv", f"data.columns=['{name}',b],[b]", "output=out")
    report = Path("out/report.html").read_text()
    assert "&lt;img src=x" in report
    assert "<img src=x" not in report
    assert "<b>" not in report


def test_jobs_of_many_series_are_ranked_by_their_sum(kalmanac, shops):
    kalmanac("sweep", *shops, "model.level=stochastic,fixed", "output=out")
    assert list(pd.read_csv("out/ranking.csv")["rank"]) == [1, 2]


@pytest.mark.parametrize(("preset", "jobs"), [("marss_structures", 8), ("dfa_trends", 9)])
def test_a_preset_runs_on_the_user_s_data(kalmanac, preset, jobs):
    km.dataset("us_macro").iloc[:40, :4].to_csv("own.csv")
    quick = "fit.restarts=0", "fit.max_iter=3", "tracking=none"
    kalmanac("sweep", f"experiment={preset}", "data.path=own.csv", *quick, "output=out")
    assert list(pd.read_csv("out/ranking.csv")["n_obs"]) == [160] * jobs
