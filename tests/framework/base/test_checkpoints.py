"""A checkpoint resumes on a machine that rounds differently, and is refused if it is damaged or of other data."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.base import identities
from kalmanac.errors import StorageError
from support.examples import example

pytestmark = pytest.mark.filterwarnings("ignore::kalmanac.KalmanacWarning")

LOG_NILE = np.log(km.dataset("nile")["flow"])


def rounded_otherwise(values):
    """The same values as another processor might compute them: each a few units of the last place away."""
    return values * (1 + 2.0**-52 * np.random.default_rng(1).integers(-4, 5, np.shape(values)))


def interrupt(call, path, at):
    def stop(stage, *_):
        if stage == at:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        call(checkpoint=path, progress=stop)


def sample(y=LOG_NILE, **options):
    return km.Structural().sample_posterior(y, draws=20, warmup=20, chains=2, **options)


def search(y=LOG_NILE, **options):
    return km.Structural().fit(y, restarts=4, **options)


@pytest.fixture(autouse=True)
def _write_at_every_step(monkeypatch):
    monkeypatch.setattr("kalmanac.base.checkpoint._SECONDS_BETWEEN_WRITES", -1.0)


@pytest.mark.parametrize(("name", "column"), [("dfa", "b"), ("structural", "heat"), ("additive", "a"), ("idem", "z")])
def test_restarts_resume_on_data_that_were_rounded_otherwise(name, column, tmp_path):
    (model, table, _), path, stages = example(name), tmp_path / "checkpoint", set()
    interrupt(lambda **options: model.fit(table, restarts=4, **options), path, "best restarts")
    elsewhere = table.assign(**{column: rounded_otherwise(table[column])})
    resumed = model.fit(elsewhere, restarts=4, checkpoint=path, progress=lambda stage, *_: stages.add(stage))
    assert "restarts" not in stages and resumed.loglik == pytest.approx(model.fit(table, restarts=4).loglik, abs=1e-5)


def test_a_posterior_keeps_its_draws_on_data_and_priors_that_were_rounded_otherwise(tmp_path):
    def with_prior(y, scale, **options):
        return sample(y, priors={"level_var": km.priors.InverseGamma(2, scale)}, **options)

    interrupt(lambda **options: with_prior(LOG_NILE, 0.001, **options), tmp_path / "checkpoint", "draw")
    resumed = with_prior(rounded_otherwise(LOG_NILE), np.nextafter(0.001, 1), checkpoint=tmp_path / "checkpoint")
    pd.testing.assert_frame_equal(resumed.params, with_prior(LOG_NILE, 0.001).params, rtol=1e-9)


def changed(values, where, to):
    values = values.copy()
    values[where] = to
    return values


DATA = np.random.default_rng(0).normal(size=(500, 3)) * [1e15, 1.0, 1e-15]
DATA[7, 1], DATA[8, 1] = 1e36, np.nan
OTHER_DATA = {
    "one value in its ninth digit": changed(DATA, (3, 0), DATA[3, 0] + 1e6),
    "a column in tiny units": changed(DATA, (3, 2), DATA[3, 2] * 1.000001),
    "a value beside a huge one": changed(DATA, (3, 1), DATA[3, 1] + 1e-6),
    "a zero for a gap": changed(DATA, (8, 1), 0.0),
    "two rows swapped": changed(DATA, [20, 22], DATA[[22, 20]]),
    "other units": DATA * 2,
    "other signs": -DATA,
    "fewer rows": DATA[:-1],
}


@pytest.mark.parametrize("name", OTHER_DATA)
def test_any_change_beyond_rounding_makes_other_data(name):
    marks = identities([DATA, 0.5, 3]).marks()
    assert identities([rounded_otherwise(DATA), 0.5, 3]).matches(marks)
    assert not identities([OTHER_DATA[name], 0.5, 3]).matches(marks)


@pytest.mark.parametrize("options", [(0.5 + 1e-9, 3, 1e-30), (0.5, 4, 1e-30), (0.5, 3, 2e-30), (0.5, 3, 0.0)])
def test_any_change_to_an_option_makes_another_call(options):
    assert not identities([DATA, *options]).matches(identities([DATA, 0.5, 3, 1e-30]).marks())


def test_one_value_among_a_million_is_noticed():
    values = np.random.default_rng(0).normal(size=10**6)
    marks = identities(values).marks()
    assert identities(rounded_otherwise(values)).matches(marks)
    assert not identities(changed(values, 765_432, values[765_432] + 1e-8)).matches(marks)


@pytest.mark.parametrize(("call", "stage"), [(sample, "draw"), (search, "best restarts")])
def test_a_checkpoint_with_any_digit_changed_is_refused_and_left_as_it_is(call, stage, tmp_path):
    interrupt(call, path := tmp_path / "checkpoint", stage)
    content = path.read_text()
    numbers = [found.start() for found in re.finditer(r"(?<=[ \[-])\d", content)]
    for place in [content.index('"format": 2') + 10, *np.random.default_rng(0).choice(numbers, 12)]:
        path.write_text(damaged := content[:place] + ("2" if content[place] == "1" else "1") + content[place + 1 :])
        with pytest.raises(StorageError, match="damaged"):
            call(checkpoint=path)
        assert path.read_text() == damaged


@pytest.mark.parametrize("entry", [[], [[1.0]], [["a"]], [[[1.0], [2.0, 3.0]]], [3], 3, None])
@pytest.mark.parametrize(("call", "stage"), [(sample, "draw"), (search, "best restarts")])
def test_a_checkpoint_from_before_checksums_is_refused_if_an_entry_is_misshapen(call, stage, entry, tmp_path):
    interrupt(call, path := tmp_path / "checkpoint", stage)
    content = json.loads(path.read_text())
    entries = content["entries"] | {list(content["entries"])[-1]: entry}
    path.write_text(json.dumps({"format": 1, "fingerprint": content["fingerprint"], "entries": entries}))
    with pytest.raises(StorageError, match="damaged"):
        call(checkpoint=path)


def test_a_checkpoint_in_the_home_folder_is_found_again(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    interrupt(search, "~/checkpoint", "best restarts")
    stages = set()
    search(checkpoint="~/checkpoint", progress=lambda stage, *_: stages.add(stage))
    assert "restarts" not in stages and not (tmp_path / "checkpoint").exists()


def test_a_changed_byte_in_a_folder_of_many_fits_is_noticed(tmp_path):
    panel = {"a": LOG_NILE[:50], "b": LOG_NILE[50:]}
    loglik = km.fit_many(km.Structural(), panel, output=tmp_path).table["loglik"].iloc[0]
    [part] = (tmp_path / "table").iterdir()
    content = part.read_bytes()
    place = content.index(np.float64(loglik).tobytes()[:6]) + 3
    part.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
    with pytest.raises(StorageError, match="damaged"):
        _ = km.fit_many(km.Structural(), panel, output=tmp_path).table


PANELS = {
    "array": lambda values: values[:, :, None],
    "dict": lambda values: dict(enumerate(map(pd.Series, values))),
    "long table": lambda values: pd.DataFrame(
        {"shop": np.repeat(["a", "b"], 50), "time": np.tile(np.arange(50), 2), "y": values.ravel()}
    ),
}


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("name", PANELS)
def test_a_folder_of_many_fits_is_reused_for_data_that_were_rounded_otherwise(name, pooled, tmp_path):
    def fit_many(values):
        done, options = [], {"group": "shop"} if name == "long table" else {}
        options |= {"output": tmp_path, "pooled": pooled, "progress": lambda count, _: done.append(count)}
        km.fit_many(km.Structural(), PANELS[name](values), **options)
        return done

    values = LOG_NILE.to_numpy().reshape(2, 50)
    assert fit_many(values)[0] == 0 and fit_many(rounded_otherwise(values)) == [2]
    with pytest.raises(StorageError, match="other data"):
        fit_many(changed(values, (1, 7), values[1, 7] + 1e-8))
