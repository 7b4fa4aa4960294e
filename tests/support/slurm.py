"""Stand-ins for `sbatch`, `squeue` and `scancel`, whose jobs are process groups on this machine."""

import os
import shlex
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

_COMMANDS = {
    "sbatch": """
[[ ! -e refusal ]] || { cat refusal >&2; exit 1; }
script=$(mktemp -p "$PWD" job-XXXX)
cp "$1" "$script"
cd "$OLDPWD"
setsid timeout 300 bash "$script" >/dev/null 2>&1 </dev/null &
echo "$! $script" >>"$OLDPWD/jobs"
echo "Submitted batch job $!"
""",
    "squeue": """
while read -r job _; do
    ! grep -qs '^State:.[^Z]' "/proc/$job/status" || echo "$job RUNNING None"
done <jobs
""",
    "scancel": """
for job; do
    ! grep -q "^$job " jobs || kill -KILL -- "-$job" 2>/dev/null || true
done
""",
}


class Slurm:
    def __init__(self, folder):
        self._folder = folder

    @property
    def jobs(self):
        """The script of each job so far, by its number."""
        rows = (line.split(" ", 1) for line in (self._folder / "jobs").read_text().splitlines())
        return {int(number): Path(script).read_text() for number, script in rows}

    def kill_jobs(self):
        for number in self.jobs:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(number, signal.SIGKILL)

    def refuse(self, message):
        (self._folder / "refusal").write_text(message)


@contextmanager
def mock_slurm(folder, monkeypatch):
    for name, body in _COMMANDS.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\ncd {shlex.quote(str(folder))}{body}")
        (folder / name).chmod(0o755)
    (folder / "jobs").touch()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    slurm = Slurm(folder)
    try:
        yield slurm
    finally:
        slurm.kill_jobs()
