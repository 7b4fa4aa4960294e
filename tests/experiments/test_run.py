import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import kalmanac as km
from kalmanac.readers.bundled import dataset_path
from kalmanac_experiments.folder import locked
from support.pixels import rows_of

NILE = ("data=nile", "model=structural")


def test_with_no_arguments_a_factor_model_is_fitted_and_tracked(kalmanac, tracked, result):
    shown = kalmanac("run", figures=True)
    [folder], [run] = Path("outputs").iterdir(), tracked()
    found, fit = result(folder), km.load(folder / "fit.kalmanac")
    assert (found["run_id"], found["converged"], run.info.status) == (run.info.run_id, True, "FINISHED")
    assert (found["loglik"], found["aicc"], found["params"]) == (fit.loglik, fit.aicc, fit.params.to_dict())
    assert len(fit.restarts) == 9
    assert f"{fit.loglik:.4f}" in shown.out
    assert str(folder) in shown.out
    assert "time: quarter; series: gdp" in shown.err

    assert (run.data.params["model.trends"], run.data.params["fit.seed"]) == ("2", "0")
    assert run.data.tags["version.numpy"] == np.__version__
    assert len(run.data.tags["data_hash"]) == 64
    assert run.data.metrics["loglik"] == fit.loglik
    history = sorted(tracked.client.get_metric_history(run.info.run_id, "loglik"), key=lambda point: point.step)
    assert [point.value for point in history] == [*fit.trace["loglik"], fit.loglik]
    artifacts = {artifact.path for artifact in tracked.client.list_artifacts(run.info.run_id)}
    assert artifacts == {path.name for path in folder.glob("[!.]*")}
    assert artifacts >= {"config.yaml", "fit.kalmanac", "fit.png", "states.png", "states.csv", "params.csv"}


def test_the_seals_pass_the_reference(kalmanac, result, shared):
    seals = shared / "data" / "harbor_seal_wa.csv"
    kalmanac("run", f"data.path={seals}", "data.columns=[SJF,SJI,EBays,PSnd]", "model=marss", "output=out")
    assert result("out")["loglik"] == pytest.approx(22.308, abs=1e-3)
    assert "lower by 0.54" in Path("out/summary.txt").read_text()  # R's MARSS stops there, at 21.770


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.path=absent.csv"], "There is no file"),
        (["model.colour=red"], "no option 'colour'"),
        (["model=structural", "model.level=wobbly"], "wobbly"),
        (["data=nile", "data.columns=[flwo]"], "'flow'"),
        (["data=nile", "fit.holdout=100"], "too few"),
        (["data=nile", "output=mlflow.db"], "as the output folder"),
        (["data=nile", "cluster=remote"], "cluster.address"),
    ],
)
def test_what_is_wrong_from_the_start_leaves_no_trace(kalmanac, tracked, arguments, message):
    assert message in kalmanac("run", *arguments, code=1).err.splitlines()[-1]
    assert not tracked()
    assert not Path("outputs").exists()


def test_an_impossible_model_fails_and_frees_its_folder(kalmanac, tracked, result):
    assert "9 trends need" in kalmanac("run", "model.trends=9", "output=out", code=1).err
    kalmanac("run", *NILE, "output=out")
    failed, finished = tracked()
    assert (failed.info.status, finished.info.run_id) == ("FAILED", result("out")["run_id"])
    assert "9 trends need" in failed.data.tags["error"]


def test_results_are_replaced_only_on_request(kalmanac, tracked, result):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    kalmanac("run", *NILE, "fit.forecast=2", "output=out")
    before = result("out")
    assert "already finished" in kalmanac("run", *NILE, "fit.forecast=2", "output=out").err
    assert "overwrite=true" in kalmanac("run", "data=nile", "model=arima", "output=out", code=1).err
    assert (result("out"), len(tracked())) == (before, 1)
    kalmanac("run", "data=nile", "model=arima", "output=out", "overwrite=true")
    assert result("out")["run_id"] != before["run_id"]
    assert not Path("out/forecast.csv").exists()
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_user_s_file_is_never_in_danger(kalmanac):
    shutil.copy(dataset_path("nile"), "states.csv")
    assert "states.csv is in the way" in kalmanac("run", "data.path=states.csv", "output=.", code=1).err
    assert Path("states.csv").read_bytes() == dataset_path("nile").read_bytes()


def test_runs_do_not_share_a_folder(kalmanac, here):
    for _ in range(2):
        kalmanac("run", *NILE, "tracking=none")
    assert len(list(Path("outputs").glob("*/result.json"))) == 2
    with locked(here / "busy"):
        assert "Another command" in kalmanac("run", *NILE, "output=busy", code=1).err


def test_names_from_a_file_stay_text(kalmanac, tracked, result):
    names = ["=SUM(A1)", "[red]a/../b$^$\x1b[2J"]
    file = "données, (1) [x].csv"
    km.dataset("us_macro").iloc[:40, :2].set_axis(names, axis=1).to_csv(file)
    shown = kalmanac("run", f"data.path={file}", "output=out", figures=True)
    assert "[red]a/../b" in shown.out
    assert "\x1b" not in shown.out + shown.err
    assert "\n=SUM" not in Path("out/fitted.csv").read_text().replace(",", "\n")
    [run] = tracked()
    assert sum(key.startswith("param.") for key in run.data.metrics) == len(result("out")["params"])


def test_forecasts_scores_and_bootstrap_are_the_library_s(kalmanac, result):
    table = km.dataset("us_macro")[["gdp", "income"]].copy()
    table.iloc[-3:, 0] = np.nan
    table.to_csv("macro.csv")
    options = "fit.forecast=3", "fit.holdout=8", "fit.bootstrap=4"
    kalmanac("run", "data.path=macro.csv", "model=arima", "model.regressors=[income]", *options, "output=out")
    fit = km.ARIMA(regressors=["income"]).fit(table.iloc[:-11])
    assert_allclose(result("out")["holdout_log_score"], fit.forecast_score(table.iloc[-11:-3])["log_score"])
    expected = fit.append(table.iloc[-11:-3]).forecast(3, table.iloc[-3:]).mean
    assert_allclose(pd.read_csv("out/forecast.csv")["mean"], expected["gdp"])
    assert_allclose(pd.read_csv("out/bootstrap.csv")["se"], fit.bootstrap(4).std_errors())


def test_a_counterfactual_is_the_library_s(kalmanac, result):
    shown = kalmanac("run", *NILE, "fit.treatment.start=1899", "output=out")
    expected = km.Structural().counterfactual(km.dataset("nile"), 1899).cumulative["flow"].iloc[-1]
    assert_allclose(result("out")["effect"]["flow"]["cumulative"], expected)
    assert "Total effect" in shown.out and "Total effect" in Path("out/summary.txt").read_text()


def test_the_summary_says_which_scale_the_results_are_on(kalmanac):
    assert "log; all results" in kalmanac("run", *NILE, "data.transform=log", "fit.figures=false").out


def test_a_builder_is_found_in_the_working_folder_and_an_edit_is_noticed(kalmanac, custom, result):
    kalmanac("run", *custom, "model.build=mine:level", "output=out")
    assert result("out")["loglik"] == pytest.approx(km.Structural().fit(km.dataset("nile")).loglik, abs=1e-6)
    Path("mine.py").write_text(Path("mine.py").read_text() + "# edited\n")
    assert "other settings" in kalmanac("run", *custom, "model.build=mine:level", "output=out", code=1).err


def test_many_series_stream_to_parquet(kalmanac, shops, result):
    shown = kalmanac("run", *shops, "fit.forecast=2", "fit.chunk_size=5", "output=out", figures=True)
    expected = km.fit_many(km.Structural(), "shops.csv", group="shop")
    assert_allclose(pd.read_parquet("out/series/table").set_index("shop")["loglik"], expected.table["loglik"])
    assert len(pd.read_parquet("out/series/forecasts")) == 24
    assert (result("out")["loglik"], result("out")["n_series"]) == (expected.loglik, 12)
    assert "12 of 12 series converged" in shown.out
    assert Path("out/estimates.png").exists()


def test_columns_may_be_fitted_apart_or_pooled(kalmanac, result):
    settings, macro = ("data=us_macro", "data.separate=true", "model=arima"), km.dataset("us_macro")
    kalmanac("run", *settings, "output=apart")
    kalmanac("run", *settings, "fit.pooled=true", "output=pooled")
    assert list(pd.read_csv("apart/series.csv")["series"]) == list(macro)
    together = km.ARIMA().fit({name: macro[name].to_numpy() for name in macro})
    assert result("pooled")["params"] == pytest.approx(together.params.to_dict(), rel=1e-3)


def test_info_lists_the_back_ends(kalmanac):
    rows = {line.split()[0]: line.split()[1] for line in kalmanac("info").out.splitlines() if line.strip()}
    assert rows["numpy"] == "yes"
    assert rows["cupy"] in ("yes", "no")


def test_the_preset_recovers_a_flow_that_varies_and_maps_it(kalmanac, result):
    shown = kalmanac("run", "experiment=idem_flow", "fit.holdout=1", "output=out", figures=True)
    found = result("out")
    flow = [name for name in found["params"] if name.startswith("offset")]
    assert found["converged"]
    assert_allclose([found["params"][name] for name in flow], [found["true_params"][name] for name in flow], atol=0.015)
    assert found["holdout_coverage"] > 0.85
    assert "Simulated with" in shown.out
    assert {"field.nc", "field.gif", "flow.png"} <= {path.name for path in Path("out").iterdir()}


def test_pixels_are_fitted_from_a_file_and_written_in_its_names(kalmanac, result):
    rows = rows_of("constant", "complete").rename(columns={"s1": "x", "s2": "y", "z": "rain"})
    rain = rows.set_index(["time", "y", "x"])["rain"].to_xarray().assign_attrs(units="mm")
    rain.to_netcdf("rain.nc", engine="h5netcdf")
    kalmanac("run", "data.path=rain.nc", "model=idem", "model.basis=pixels", "fit.holdout=1", "output=out")
    assert result("out")["loglik"] == pytest.approx(km.IDEM("pixels").fit(rain[:-1]).loglik) and result("out")["run_id"]
    assert xarray.load_dataset("out/field.nc")["rain"].units == "mm"


def test_counts_are_fitted_with_an_exposure_column(kalmanac, result):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"effort": rng.uniform(1, 3, 40)}, pd.RangeIndex(1980, 2020, name="year"))
    table["catch"] = rng.poisson(table["effort"] * np.exp(2 + 0.2 * rng.normal(size=40).cumsum()))
    table.to_csv("catch.csv")
    family = "model.family={kind:poisson,exposure:effort}"
    kalmanac("run", "data.path=catch.csv", "model=structural", family, "fit.draws=0", "output=out")
    expected = km.Structural(family={"kind": "poisson", "exposure": "effort"}).fit(table, draws=0)
    assert result("out")["loglik"] == pytest.approx(expected.loglik)


def test_an_unbounded_fit_says_how_to_choose_the_series(kalmanac, result):
    km.dataset("nile").assign(again=lambda table: table["flow"]).to_csv("twice.csv")
    shown = kalmanac("run", "data.path=twice.csv", "model=marss", "model.Z=onestate", "tracking=none", "output=out")
    assert result("out")["outcome"] == "unbounded" and "data.columns=[a,b] chooses the series" in shown.err
