"""A sweep's winner does not depend on the units of a series, and the command says what it did not score."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanac as km

SLOPES = ("model=structural", "model.slope=none,fixed", "fit.origins=6", "fit.horizon=3", "cluster.workers=1")


@pytest.fixture
def panel(here):
    """Three series that drift, and one whose growth has stopped."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: (rng.normal(size=50) + 1.5).cumsum() for name in "abc"}).rename_axis("time")
    return table.assign(big=np.minimum(np.arange(50.0), 35) + rng.normal(size=50))


@pytest.mark.parametrize("layout", ["data.separate=true", "model.correlated=false"])
def test_a_ranking_of_several_series_is_the_same_in_any_units(kalmanac, panel, tracked, layout):
    for name, unit in {"plain": 1, "other": 1e6}.items():
        (panel * [1e-3, 1, 1, unit]).to_csv(f"{name}.csv")
        assert "scaled CRPS" in kalmanac("sweep", f"data.path={name}.csv", layout, *SLOPES, f"output={name}").out
    plain, other = (pd.read_csv(f"{name}/ranking.csv", index_col="job") for name in ("plain", "other"))
    assert plain.index.tolist() == other.index.tolist() == ["model.slope=fixed", "model.slope=none"]
    assert other["cv_crps"].idxmin() == "model.slope=none"
    scores = ["cv_mase", "cv_scaled_crps", "behind", "behind_se"]
    assert_allclose(other[scores], plain[scores], rtol=1e-3)
    alone = [km.cross_validate(km.Structural(slope="fixed"), panel[name], 3, 6).scores for name in panel]
    assert plain["cv_scaled_crps"].iloc[0] == pytest.approx(pd.concat(alone)["scaled_crps"].mean(), rel=1e-3)
    logged = tracked.client.get_run(other["run_id"].iloc[0]).data.metrics
    assert logged["cv_mase"] == pytest.approx(other["cv_mase"].iloc[0])
    assert kalmanac("runs").out.count("Ranked by the scaled CRPS") == 2


def test_jobs_that_were_stored_without_scaled_scores_keep_a_ranking_of_their_own(kalmanac, panel):
    panel.to_csv("panel.csv")
    sweep = "sweep", "data.path=panel.csv", "data.separate=true", *SLOPES, "tracking=none", "output=out"
    kalmanac(*sweep)
    for file in Path("out/jobs").glob("*/result.json"):
        result = json.loads(file.read_text())
        file.write_text(json.dumps({key: value for key, value in result.items() if "scaled" not in key}))
    said = " ".join(kalmanac(*sweep).out.split())
    assert "Ranked by the CRPS" in said and "depends on the units" in said
    assert pd.read_csv("out/ranking.csv")["cv_crps"].is_monotonic_increasing
    assert "depends on the units" not in " ".join(kalmanac(*sweep, "overwrite=true").out.split())


def test_a_panel_says_which_series_it_did_not_score_and_keeps_the_name_of_its_groups(kalmanac, panel):
    rows = panel.assign(new=panel["a"][:7]).melt(var_name="cv_scaled_crps", ignore_index=False).dropna()
    rows.to_csv("rows.csv")
    kalmanac("sweep", "data.path=rows.csv", "data.group=cv_scaled_crps", *SLOPES, "tracking=none", "output=out")
    ranking = pd.read_csv("out/ranking.csv")
    assert ranking["rank"].tolist() == [1, 2] and ranking["warnings"].str.contains("'new', .* too few for 6").all()
    series = pd.read_csv(f"out/jobs/{ranking['folder'][0]}/series.csv", index_col="cv_scaled_crps_")
    by_series = pd.read_csv("out/best_by_series.csv", index_col=0)
    assert_allclose(by_series[ranking["job"][0]], series["cv_scaled_crps"])
    assert by_series["best"].isna().tolist() == (series.index == "new").tolist()


def test_held_out_steps_end_on_the_last_value(kalmanac, result, panel):
    table = panel[["a", "b"]].assign(a=panel["a"][:44])
    table.to_csv("sales.csv")
    kalmanac("run", "data.path=sales.csv", "model=structural", "model.regressors=[b]", "fit.holdout=4", "output=out")
    expected = km.Structural(regressors=["b"]).fit(table[:40]).forecast_score(table[40:44], scaled=True)
    assert {name: result("out")[f"holdout_{name}"] for name in expected} == pytest.approx(expected, rel=1e-5)


def test_the_best_job_of_each_series_is_listed_by_all_its_keys(kalmanac, panel):
    rows = panel[["a", "b"]].melt(var_name="item", ignore_index=False).dropna()
    pd.concat([rows.assign(shop="north"), rows.assign(shop="south", value=rows["value"] ** 2)]).to_csv("rows.csv")
    kalmanac("sweep", "data.path=rows.csv", "data.group=[shop,item]", *SLOPES, "tracking=none", "output=out")
    ranking = pd.read_csv("out/ranking.csv")
    series = pd.read_csv(f"out/jobs/{ranking['folder'][0]}/series.csv", index_col=["shop", "item"])
    by_series = pd.read_csv("out/best_by_series.csv", index_col=["shop", "item"])
    assert by_series.index.tolist() == [("north", "a"), ("north", "b"), ("south", "a"), ("south", "b")]
    assert_allclose(by_series[ranking["job"][0]], series["cv_scaled_crps"])
