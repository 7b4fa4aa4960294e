"""`kalmanac log`: track a folder that was written while the store was off or out of reach."""

from argparse import Namespace
from dataclasses import replace

from kalmanac.errors import StorageError
from kalmanac_experiments import console
from kalmanac_experiments.config.composition import tracking_settings
from kalmanac_experiments.folder import RunFolder, locked
from kalmanac_experiments.tracking.recorder import Recorder


def main(options: Namespace) -> int:
    folder = RunFolder(options.folder.expanduser().absolute())
    if not folder.exists:
        raise StorageError(f"{options.folder} is not the folder of a run or a sweep.")
    tracking = tracking_settings(options.settings)
    recorder = Recorder(replace(tracking, experiment=tracking.experiment or folder.config["tracking"]["experiment"]))
    with locked(folder.path) as folder:
        for member in (folder, *folder.jobs):
            if member.is_open:  # yet nobody holds the lock
                member.update(state="interrupted")
            recorder.mirror(member, None if member is folder else folder)
    console.show(f"Logged as run {recorder.describe(folder)}")
    return 0
