"""`kalmanac run`: one job, from its settings to its folder and its record."""

from argparse import Namespace

import yaml
from rich.table import Column, Table

from kalmanac_experiments import console
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.jobs.running import run_job


def main(options: Namespace) -> int:
    settings = compose_settings(parse_arguments(options.settings, config_dir=options.config_dir))
    if options.show_config:
        console.show(yaml.safe_dump(settings.to_dict(), sort_keys=False, allow_unicode=True))
        return 0
    outcome = run_job(settings)
    folder, result = outcome.folder, outcome.folder.result
    console.show()
    console.show(outcome.summary)
    if "true_params" in result:
        table = Table(
            "Simulated with",
            Column("true", justify="right"),
            Column("estimate", justify="right"),
            box=None,
            pad_edge=False,
        )
        for name, value in result["true_params"].items():
            table.add_row(console.plain(name), _number(value), _number(result["params"][name]))
        console.show(table)
        console.show()
    if "holdout_key" in result:
        scores = (_number(result[f"holdout_{name}"]) for name in ("rmse", "coverage", "log_score"))
        console.show_facts({"Held out": "RMSE {}, 95% coverage {}, log score {}".format(*scores)})
    for series, effect in result.get("effect", {}).items():
        console.show_facts({"Total effect": "{} ({} to {}) on ".format(*map(_number, effect.values())) + series})
    files = ", ".join(name for name in sorted(folder.ledger.files) if (folder.path / name).exists())
    console.show_facts({"Outputs": folder.path, "": files, "Run": outcome.logged_as})
    if not result["converged"]:
        console.warn(result["status"] if settings.data.many else f"The fit ended so: {result['status']}.")
    return 0


def _number(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.4g}"
