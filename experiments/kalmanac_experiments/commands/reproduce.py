"""`kalmanac reproduce`: run a logged job again, and compare."""

import math
import tempfile
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rich.table import Table

from kalmanac.base import Signature
from kalmanac_experiments import console
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.errors import ConfigError, TrackingError
from kalmanac_experiments.jobs.job import version_tags
from kalmanac_experiments.jobs.running import run_job
from kalmanac_experiments.tracking.history import History, is_sweep
from kalmanac_experiments.tracking.store import Store

if TYPE_CHECKING:
    from mlflow.entities import Run

_MAY_CHANGE = ("cluster", "tracking.uri", "data.path")
# Relative. Another processor rounds differently, and near a maximum the parameters move more than the height.
_LOGLIK_TOLERANCE = 1e-7
_PARAMETER_TOLERANCE = 1e-4


def main(options: Namespace) -> int:
    for argument in options.settings:
        if not argument.lstrip("+").startswith(_MAY_CHANGE):
            raise ConfigError(f"A reproduction may change only {', '.join(_MAY_CHANGE)}; not {argument}.")
    local = compose_settings(parse_arguments(options.settings))
    history = History(Store.named(local.tracking.uri))
    run = history.find(options.run_id)
    candidates = history.latest(None, parent=run) if is_sweep(run) else [run]
    runs = [candidate for candidate in candidates if candidate.info.status == "FINISHED"]
    if not runs:
        raise TrackingError(f"Run {run.info.run_id} did not finish, so there is no result to compare with.")
    verdicts = [_reproduce(each, history, local) for each in runs]
    return int(not all(verdicts))


def _reproduce(run: "Run", history: History, local: Settings) -> bool:
    """Print the comparison, and return whether the data and the result match."""
    config, logged = history.config_and_result(run)
    settings = Settings.from_dict(config)
    if "refit" in logged:
        settings = settings.starting_from(logged["refit"]["start"])
    with tempfile.TemporaryDirectory() as scratch:
        settings = replace(
            settings,
            data=replace(settings.data, path=local.data.path or settings.data.path),
            fit=replace(settings.fit, figures=False),
            cluster=local.cluster,
            tracking=replace(local.tracking, enabled=False, uri=None, experiment=None),
            output=scratch,
        )
        folder = run_job(settings).folder
        tags, result, signature = folder.ledger.tags, folder.result, folder.signature
    code = _changes(run.data.tags, tags, ["code_hash"]) if "code_hash" in tags else []
    if signature and (earlier := history.signature(run)) and not Signature(**signature).matches(earlier):
        code.append("it computes other numbers")
    checks = {
        "data": _changes(run.data.tags, tags, ["data_hash"]),
        **({"code": code} if "code_hash" in tags or signature else {}),
        "versions": _changes(run.data.tags, tags, list(version_tags())),
        "result": _differences(logged, result),
    }
    table = Table.grid(padding=(0, 2))
    for name, problems in checks.items():
        verdict = console.plain("DIFFERENT", "red") if problems else console.plain("match", "green")
        agreed = f"log-likelihood {result['loglik']}" if name == "result" else ""
        table.add_row(name, verdict, console.plain("; ".join(problems) or agreed))
    console.show(f"Run {run.info.run_id}: {run.info.run_name}")
    console.show(table)
    return not checks["data"] and not checks["result"]


def _changes(before: dict[str, str], after: dict[str, str], keys: list[str]) -> list[str]:
    changed = [(key, before.get(key, "unknown"), after[key]) for key in keys if before.get(key) != after[key]]
    return [f"{key.removeprefix('version.')} was {old[:16]}, is {new[:16]}" for key, old, new in changed]


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    problems = []
    if not _close(before["loglik"], after["loglik"], _LOGLIK_TOLERANCE):
        problems.append(f"the log-likelihood was {before['loglik']}, is {after['loglik']}")
    old, new = before["params"], after["params"]
    if moved := [name for name in old | new if not _close(old.get(name), new.get(name), _PARAMETER_TOLERANCE)]:
        problems.append(f"{moved[0]} was {old.get(moved[0])}, is {new.get(moved[0])} ({len(moved)} moved)")
    return problems


def _close(before: float | None, after: float | None, tolerance: float) -> bool:
    if before is None or after is None:
        return before == after
    return math.isclose(before, after, rel_tol=tolerance)
