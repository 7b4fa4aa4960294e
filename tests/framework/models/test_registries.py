"""Models, families and bases that are written outside Kalmanac."""

import dataclasses
import subprocess
import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest

import kalmanac as km
from kalmanac.families.base import FAMILIES
from kalmanac.models.base import MODELS
from support import examples, first_release
from support.dense import assert_close
from support.plugin import Legendre, Logistic, Walk, WalkDynamics

NILE = km.dataset("nile")["flow"]
model_class = dataclass(frozen=True, eq=False, repr=False)


def test_the_contract_covers_every_kind_and_every_family_that_it_takes():
    assert {model.kind for model, _, _ in examples.EXAMPLES.values()} == set(examples.BUILT_IN)
    with_family = {kind for kind in examples.BUILT_IN if "family" in MODELS[kind].__dataclass_fields__}
    families = {kind for kind, family in FAMILIES.items() if family.__module__.startswith("kalmanac.")}
    assert {f"{kind}-{family}" for kind in with_family for family in families} <= set(examples.CASES)


def test_each_is_known_by_its_kind():
    model = MODELS.build({"kind": "walk", "family": {"kind": "logistic", "spread": 2}})
    assert (type(model), type(model.family), model.family.spread) == (Walk, Logistic, 2.0)
    assert km.IDEM({"kind": "legendre", "degree": 3}).basis == Legendre(3)
    with pytest.raises(km.KalmanacError, match=r"A walk model has no option 'noise'\. Did you mean 'noise_var'"):
        MODELS.build({"kind": "walk", "noise": 1})


def test_an_outside_model_has_the_likelihood_of_the_same_system_written_by_hand():
    system = km.StateSpace(1.0, 1400.0, 1.0, 15000.0, state_intercept=-3.0)
    assert Walk(15000.0).loglik(NILE, {"drift": -3, "step_var": 1400}) == pytest.approx(system.loglik(NILE))


def test_a_saved_fit_asks_for_its_module_in_a_fresh_process(tmp_path):
    Walk(15000.0).fit(NILE).save(tmp_path / "fit")
    load = f"import kalmanac; print(kalmanac.load({str(tmp_path / 'fit')!r}).model)"
    tests = str(next(iter(sys.modules["support"].__path__)) + "/..")
    without, imported = (
        subprocess.run([sys.executable, "-c", first + load], capture_output=True, text=True, cwd=tests)
        for first in ("", "import support.plugin; ")
    )
    assert "your own model 'walk': import the module that defines it" in without.stderr
    assert imported.stdout == "Walk(noise_var=15000.0)\n"


def test_a_class_that_has_changed_since_is_noticed(tmp_path, monkeypatch):
    Walk(15000.0).fit(NILE).save(tmp_path / "fit")
    monkeypatch.setattr(Walk, "dynamics", lambda self, series: WalkDynamics(2 * self.noise_var))
    with pytest.raises(km.KalmanacError, match="not what was fitted"):
        km.load(tmp_path / "fit")


class Nameless(km.Structural):
    pass


@model_class
class Impostor(Walk):
    kind = "marss"


@model_class
class WithExtra(Walk):
    kind = "with_extra"
    extra: Any = None


@model_class
class Doubling(Walk):
    kind = "doubling"

    def __post_init__(self):
        object.__setattr__(self, "noise_var", 2 * self.noise_var)


@model_class
class Derived(Walk):
    kind = "derived"
    cached: float = field(default=1.0, init=False)


@model_class
class Earlier(Walk):
    kind = "twice"


@model_class
class Later(Walk):
    kind = "twice"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Nameless(), "Nameless needs a `kind` that no other model has"),
        (Impostor(), "Impostor needs a `kind`"),
        (WithExtra(extra=np.log), "the option extra holds a ufunc"),
        (WithExtra(extra={"deep": [object()]}), "the option extra holds a object"),
        (Doubling(1.0), "Doubling does not give the same object again"),
        (Derived(), "Derived does not give the same object again"),
        (Earlier(), "Earlier has lost its kind to the class Later"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_could_not_be_loaded_is_refused_at_save_and_loses_nothing(model, message, tmp_path):
    (tmp_path / "fit").write_text("older")
    fit = model.fit(NILE, checkpoint=tmp_path / "progress")
    with pytest.raises(km.errors.StorageError, match=message):
        fit.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"] and MODELS["marss"] is km.MARSS


def test_plain_options_of_every_type_come_back(tmp_path):
    extra = {"names": ["a", "b"], "matrix": np.eye(2), "limit": np.inf}
    WithExtra(extra=extra).fit(NILE).save(tmp_path / "fit")
    np.testing.assert_equal(km.load(tmp_path / "fit").model.extra, extra | {"names": ("a", "b")})


def test_a_basis_without_a_kind_is_refused_at_save(tmp_path):
    nameless = type("Nameless", (Legendre,), {})()
    fit = dataclasses.replace(examples.CASES["idem-legendre"][0], basis=nameless).fit(examples.example("idem")[1])
    with pytest.raises(km.errors.StorageError, match="give its class a `kind`"):
        fit.save(tmp_path / "fit")


def test_a_basis_written_for_the_first_release_still_serves():
    from kalmanac.idem.bases import Basis

    methods = {"count": Legendre.count, "detail": Legendre.detail, "_values": Legendre.values, "degree": 5}
    sites, bounds = np.linspace(0, 1, 7), [[0, 1]]
    assert_close(type("Old", (Basis,), methods)().matrix(sites, bounds), Legendre().matrix(sites, bounds))


def test_a_model_written_for_the_first_release_is_saved_and_loaded(tmp_path):
    fit = first_release.Drift().fit(NILE)
    fit.save(tmp_path / "fit")
    assert_close(km.load(tmp_path / "fit").forecast(2).se, fit.forecast(2).se)


def test_an_annotated_kind_is_no_field_and_a_model_without_options_need_be_no_dataclass():
    annotated = model_class(type("Annotated", (Walk,), {"kind": "annotated", "__annotations__": {"kind": str}}))
    assert [each.name for each in dataclasses.fields(annotated)] == ["noise_var", "family"]
    plain = type("Plain", (km.Model,), {"dynamics": lambda self, series: WalkDynamics(0.0)})
    assert "Plain()" in str(plain().fit(NILE).summary())
