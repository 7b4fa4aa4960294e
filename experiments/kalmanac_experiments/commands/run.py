"""`kalmanac run`: one job, from its settings to its folder and its record."""

from argparse import Namespace

import yaml

from kalmanac_experiments import console
from kalmanac_experiments.commands.submitting import submit
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.jobs.running import prepared, run_job


def main(options: Namespace) -> int:
    settings = compose_settings(
        parse_arguments(options.settings, config_dir=options.config_dir, config_name=options.config_name)
    )
    if options.show_config:
        console.show(yaml.safe_dump(settings.to_dict(), sort_keys=False, allow_unicode=True))
        return 0
    if options.submit:
        with prepared(settings):  # what would be refused in the job is refused now
            pass
        return submit(settings, options.command_line)
    finished = run_job(settings)
    folder, result = finished.folder, finished.folder.result
    console.show()
    console.show(finished.summary)
    files = ", ".join(name for name in sorted(folder.ledger.files) if (folder.path / name).exists())
    console.show_facts({"Outputs": folder.path, "": files, "Run": finished.logged_as})
    if not result["converged"]:
        console.warn(result["status"] if settings.data.many else f"Do not rely on this fit: {result['status']}.")
        if result.get("outcome") == "unbounded":
            console.note("data.columns=[a,b] chooses the series.")
    return 0
