import numpy as np
import pytest

import kalmanac as km
from kalmanac.results.fit import parts_of
from support import reference


def test_likelihood_score_field_and_maximum(shared, subtests):
    for case, subtest in reference.each(shared, "idem", subtests):
        with subtest:
            (model, rows), expected = reference.idem(shared, case), case["expected"]
            assert model.loglik(rows, case["params"]) == pytest.approx(expected["loglik"], abs=1e-4)
            score = np.concatenate([np.ravel(part) for part in expected["score"].values()])
            np.testing.assert_allclose(model.score(rows, case["params"]), score, rtol=1e-5)
            held = model.fit(rows, start=case["params"], max_iter=0)
            assert np.abs(np.linalg.eigvals(held.system.transition)).max() == pytest.approx(expected["spectral_radius"])
            np.testing.assert_allclose(held.predict(expected["sites"]).process, expected["smoothed_process"], rtol=1e-6)
            if "best" in case:
                fit = model.fit(rows)
                assert fit.converged and fit.loglik == pytest.approx(case["best"]["loglik"], abs=1e-3)


def test_the_default_radar_fit_finds_the_flow_and_forecasts_the_last_frame(shared):
    rows = km.read_table(shared / "data" / "sydney_radar.csv")
    fit = km.IDEM().fit(rows)
    assert fit.converged and np.abs(fit.params[["offset_x", "offset_y"]] - [-1.8, -5.4]).max() < 0.2
    finer = km.IDEM(grid=[2 * count for count in parts_of(fit).resolved.grid])
    assert abs(finer.loglik(rows, fit.params) - fit.loglik) < 1
    frames, last = (
        rows.pivot(index="time", columns=["s1", "s2"], values="z").to_numpy(),
        rows["time"] == rows["time"].max(),
    )
    score = km.IDEM().fit(rows[~last]).forecast_score(rows[last])
    rivals = [
        np.sqrt(np.mean((frames[-1] - rival) ** 2))
        for rival in (frames[-2], frames[:-1].mean(), frames[:-1].mean(axis=0))
    ]
    assert score["rmse"] < min(rivals) and 0.85 < score["coverage"] < 0.99


@pytest.mark.filterwarnings("ignore:The propagator is explosive")
def test_scattered_sites_fit_with_defaults(shared):
    simulated = km.IDEM().fit(shared / "data" / "ide_simulated.csv")
    assert np.abs(simulated.params[["offset_x", "offset_y"]] - [-0.1, 0.1]).max() < 0.02
    assert km.IDEM().fit(shared / "data" / "noaa_tmax_july1993.csv").converged
