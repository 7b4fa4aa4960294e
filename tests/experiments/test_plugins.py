"""A model, a family and a basis of the user's own, named in a config."""

import subprocess
import sys
from pathlib import Path

import pytest

import kalmanac as km
from support import plugin
from support.examples import example

NILE = km.dataset("nile")


@pytest.fixture
def command(here):
    """Run the command in a process that has not seen the module `mine` of the working folder."""
    (here / "mine.py").write_text(Path(plugin.__file__).read_text())

    def run(*words, code=0):
        figures = ["fit.figures=false"] * (words[0] != "reproduce")
        ended = subprocess.run(
            [sys.executable, "-m", "kalmanac_experiments", *words, *figures], capture_output=True, text=True
        )
        assert ended.returncode == code, ended.stderr
        return ended.stdout + ended.stderr

    return run


def test_a_model_and_family_run_on_a_worker_and_are_reproduced(command, here, result):
    model = ["model=walk", "model.family={kind:logistic,spread:70}", "fit.draws=0"]
    assert "or import yours with plugins=" in command("run", "data=nile", *model, code=1)
    command("run", "data=nile", "plugins=mine", *model, "cluster=local", "cluster.workers=1", "output=out")
    expected = plugin.Walk(family=plugin.Logistic(70)).fit(NILE, draws=0)
    assert result("out")["params"] == pytest.approx(expected.params.to_dict())
    assert km.load("out/fit.kalmanac").loglik == pytest.approx(expected.loglik)
    (here / "mine.py").write_text(Path(plugin.__file__).read_text() + "# edited\n")
    report = " ".join(command("reproduce", result("out")["run_id"]).split())
    assert "code DIFFERENT" in report and "result match" in report


def test_a_preset_sweeps_over_a_model_with_a_file_of_its_own(command, here):
    for name, text in {
        "model/walk": "kind: walk\nnoise_var: 1.0\n",
        "experiment/walks": "# @package _global_\ndefaults:\n"
        "  - override /model: walk\n  - override /data: nile\nplugins: [mine]\n",
    }.items():
        (here / "my" / name).parent.mkdir(parents=True)
        (here / "my" / f"{name}.yaml").write_text(text)
    command(
        "sweep", "--config-dir", "my", "experiment=walks", "model.noise_var=100,15000", "tracking=none", "output=out"
    )
    assert (here / "out" / "ranking.csv").read_text().splitlines()[1].count("model.noise_var=15000")
    shown = command("run", "--config-dir", "my", "--show-config", "model=walk", "plugins=[mine]")
    assert "noise_var: 1.0" in shown


def test_a_basis_is_named_by_its_kind(command, result):
    example("idem")[1].to_csv("line.csv", index=False)
    basis = "model.basis={kind:legendre,degree:4}"
    command("run", "data.path=line.csv", "model=idem", basis, "plugins=mine", "tracking=none", "output=out")
    assert result("out")["converged"] and km.load("out/fit.kalmanac").model.basis == plugin.Legendre(4)


def test_a_plugin_that_is_absent_is_named(kalmanac):
    assert "Cannot import the plugin 'nowhere'" in kalmanac("run", "plugins=nowhere", code=1).err
