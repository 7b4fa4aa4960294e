"""Models, families and bases that are written outside Kalmanac."""

import dataclasses
import re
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


def walk_with(**methods):
    """A model whose dynamics have these methods or attributes changed."""
    changed = type("Changed", (WalkDynamics,), methods)
    return type("Model", (Walk,), {"dynamics": lambda self, series: changed(self.noise_var)})(15000)


def test_whole_numbers_serve_in_a_system():
    whole, real = (Walk(noise_var).fit(NILE).forecast(2).to_frame() for noise_var in (15000, 15000.0))
    assert whole.equals(real)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("transition", (1, 1)), ("state_cov", (1, 7, 1, 1)), ("design", (1, 1, 2, 1)), ("diffuse", (3, 1, 1))],
)
def test_an_array_of_the_wrong_shape_is_named(name, shape):
    model = walk_with(system=lambda *args: WalkDynamics.system(*args)._replace(**{name: np.ones(shape)}))
    with pytest.raises(km.errors.ModelError, match=re.escape(f"give {name} the shape {shape}")):
        model.loglik(NILE, {"drift": 0, "step_var": 1000})


def test_a_model_of_one_series_refuses_two():
    with pytest.raises(km.errors.ModelError, match="n = 2 series"):
        Walk().loglik(np.column_stack([NILE, NILE]), {"drift": 0, "step_var": 1000})


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("factors", [[0, 1], [1.1, 1], [-1, 1]])
def test_a_wrong_adjoint_is_refused_before_it_can_converge_anywhere(factors, family):
    model = walk_with(adjoint=lambda *args: WalkDynamics.adjoint(*args) * factors)
    with pytest.raises(km.errors.ModelError, match="gradient for drift disagrees"):
        dataclasses.replace(model, family=family, noise_var=0 if family else 15000).fit(NILE)


@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"likelihood": "marginal"}, {}])
@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
def test_a_right_adjoint_passes_in_any_units(units, options):
    assert Walk(15000 * units**2).fit(NILE * units, **options).params["drift"] < 0
