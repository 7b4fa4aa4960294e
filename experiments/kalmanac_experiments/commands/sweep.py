"""`kalmanac sweep`: hand Hydra's sweep to the Dask launcher."""

import tempfile
from argparse import Namespace
from functools import partial
from typing import Any

from hydra.core.global_hydra import GlobalHydra

from kalmanac_experiments.config.arguments import parse_arguments, quote
from kalmanac_experiments.config.composition import CONFIG_NAME, hydra_session, to_settings


def main(options: Namespace) -> int:
    request = parse_arguments(options.settings, sweep=True, config_dir=options.config_dir)
    # The sweeper insists on a folder for a copy of its config; the sweep's own folder gets better.
    with hydra_session(request), tempfile.TemporaryDirectory() as scratch:
        launch = [
            "hydra/launcher=kalmanac_dask",
            "hydra.sweeper.max_batch_size=null",
            f"hydra.sweep.dir={quote(scratch)}",
        ]
        hydra: Any = GlobalHydra.instance().hydra
        [jobs] = hydra.multirun(
            CONFIG_NAME,
            task_function=partial(to_settings, request=request),
            overrides=[*request.overrides, *launch],
            with_log_configuration=False,
        )
    return int(any(job.return_value.state != "finished" for job in jobs))
