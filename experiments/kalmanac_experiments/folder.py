"""A run's folder, and the ledger in it that lets a rerun know what is done.

Every file is written atomically and `result.json` comes last, so a folder is finished exactly when it has
that file. The ledger lists the files that Kalmanac wrote; no other file is ever replaced or removed.
"""

import csv
import itertools
import json
import math
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import locket
import yaml

from kalmanac.base import atomic_path
from kalmanac.errors import StorageError
from kalmanac_experiments.errors import cause_of
from kalmanac_experiments.interrupts import uninterrupted

RESULT = "result.json"
CONFIG = "config.yaml"
CHECKPOINT = "checkpoint.json"
SIGNATURE = "signature.json"
SERIES = "series"
JOBS = "jobs"
_LEDGER = ".ledger.json"
_LOCK = ".lock"
# Ten times as fast, where PyYAML was built with them.
_LOADER, _DUMPER = getattr(yaml, "CSafeLoader", yaml.SafeLoader), getattr(yaml, "CSafeDumper", yaml.SafeDumper)

State = Literal["running", "finished", "failed", "interrupted"]


@dataclass(frozen=True)
class Ledger:
    """What is known of the run in a folder; enough to log it at any later time."""

    key: str
    name: str
    tags: dict[str, str]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # finds the MLflow run after a crash
    abandoned: list[str] = field(default_factory=list)  # tokens of earlier runs here that never ended
    state: State = "running"
    error: str | None = None
    files: list[str] = field(default_factory=list)
    run_id: str | None = None
    logged_to: str | None = None  # the store, and any parent run, that hold the run in its present state


class RunFolder:
    """Reads and writes one run's folder. The caller holds its lock, so no file needs to be read twice."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_new = False  # whether this command began the run, so that no store can know of it yet
        self._ledger: Ledger | None = None

    @property
    def exists(self) -> bool:
        return self._ledger is not None or (self.path / _LEDGER).is_file()

    @property
    def ledger(self) -> Ledger:
        if self._ledger is None:
            try:
                self._ledger = Ledger(**json.loads((self.path / _LEDGER).read_bytes()))
            except (OSError, ValueError, TypeError) as error:
                raise StorageError(f"Cannot read the record of a run in {self.path}: {error}.") from error
        return self._ledger

    @property
    def finished(self) -> bool:
        return self.exists and RESULT in self.ledger.files and (self.path / RESULT).exists()

    @property
    def is_open(self) -> bool:
        """Whether the run has begun, and nothing says how it ended."""
        ledger = self.ledger
        return ledger.state == "running" or (
            ledger.state == "finished" and RESULT in ledger.files and not self.finished
        )

    @cached_property
    def jobs(self) -> list["RunFolder"]:
        """The folders of a sweep's jobs. The sweep adds those that it begins."""
        return [RunFolder(path.parent) for path in sorted(self.path.glob(f"{JOBS}/*/{_LEDGER}"))]

    @cached_property
    def result(self) -> dict[str, Any]:
        return self._read(RESULT, json.loads)

    @cached_property
    def config(self) -> dict[str, Any]:
        return self._read(CONFIG, lambda content: yaml.load(content, _LOADER))

    @property
    def signature(self) -> dict[str, Any] | None:
        """What the user's code computed, if a single fit with such code has recorded it."""
        return self._read(SIGNATURE, json.loads) if (self.path / SIGNATURE).exists() else None

    @property
    def trace(self) -> list[float]:
        """The log-likelihood at each step of a single fit's search."""
        if "trace.csv" not in self.ledger.files:
            return []
        with (self.path / "trace.csv").open(encoding="utf-8", newline="") as file:
            return [float(row["loglik"] or "nan") for row in csv.DictReader(file)]

    def holds(self, key: str) -> bool:
        """Whether the run here is the one with this key."""
        return self.exists and self.ledger.key == key

    def require_free(self, key: str, overwrite: bool) -> None:
        """Refuse to start the run with this key here, if that would cost results or files of the user's."""
        if overwrite or self.holds(key):
            return
        earlier = self.ledger.files if self.exists else []
        worthless = (CONFIG, CHECKPOINT) if earlier and self.ledger.state == "failed" else (CONFIG,)
        if any((self.path / name).exists() for name in earlier if name not in worthless):
            kind = "sweep" if JOBS in earlier else "run"
            raise StorageError(
                f"{self.path} holds the results of a {kind} with other settings or data. "
                "Choose another output=, or add overwrite=true to replace them."
            )
        self._refuse_foreign([name for name in (CONFIG, RESULT) if name not in earlier], overwrite)

    def begin(self, ledger: Ledger, config: dict[str, Any], overwrite: bool) -> None:
        """Start the run of `ledger` here, or carry it on if it was started before. Its `files` are reserved."""
        self.require_free(ledger.key, overwrite)
        if self.holds(ledger.key) and not overwrite:
            self.reserve(*ledger.files)
            self.update(state="running", error=None, name=ledger.name, tags=ledger.tags)
        else:
            abandoned = self._clear()
            self._refuse_foreign(ledger.files, overwrite)
            self._save(replace(ledger, abandoned=abandoned, files=[CONFIG, *ledger.files]))
            self.is_new = True
        self.write({CONFIG: yaml.dump(config, Dumper=_DUMPER, sort_keys=False, allow_unicode=True).encode()})
        self.config = config

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note in the ledger why the block fails, if it does."""
        try:
            yield
        except Exception as error:
            self.update(state="failed", error=cause_of(error))
            raise

    def reserve(self, *names: str, overwrite: bool = False) -> None:
        """Enter names in the ledger before their files exist, so that a crash leaves none unlisted."""
        listed = self.ledger.files
        if new := [name for name in names if name not in listed]:
            self._refuse_foreign(new, overwrite)
            self.update(files=[*listed, *new])

    def write(self, files: Mapping[str, bytes], overwrite: bool = False) -> None:
        """Write files by name."""
        self.reserve(*files, overwrite=overwrite)
        for name, content in files.items():
            with atomic_path(self.path / name) as draft:
                draft.write_bytes(content)

    def finish(self, result: Mapping[str, Any], files: Mapping[str, bytes], overwrite: bool = False) -> None:
        """Write the run's files and, last of all, the result, which marks it as done."""
        listed = self.ledger.files
        self._refuse_foreign([name for name in files if name not in listed], overwrite)
        if RESULT in listed:  # an earlier result must not vouch for the new files
            (self.path / RESULT).unlink(missing_ok=True)
        self.update(state="finished", files=list(dict.fromkeys([*listed, *files, RESULT])))
        self.write(files)
        self.write_result(result)
        if CHECKPOINT in listed:
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def write_result(self, result: Mapping[str, Any]) -> None:
        """Write the result file, with the run's ID first."""
        content = _finite({"run_id": None, **result} | {"run_id": self.ledger.run_id})
        self.write({RESULT: json.dumps(content, indent=2).encode() + b"\n"})
        self.result = content

    def update(self, **changes: Any) -> None:
        """Change the ledger. Unless told otherwise, the store is then out of date."""
        changes.setdefault("logged_to", None)
        self._save(replace(self.ledger, **changes))

    def adopt(self, run_id: str) -> None:
        """Take the ID of the run in the store. It is saved with the next change; until then the token finds it."""
        self._ledger = replace(self.ledger, run_id=run_id, abandoned=[])

    def _read(self, name: str, parse: Callable[[bytes], Any]) -> dict[str, Any]:
        """One of the run's files of keys and values."""
        try:
            return dict(parse((self.path / name).read_bytes()))
        except (OSError, ValueError, TypeError, yaml.YAMLError):
            raise StorageError(
                f"{self.path / name} is missing or damaged. Add overwrite=true to fit again, or choose another output=."
            ) from None

    def _save(self, ledger: Ledger) -> None:
        with uninterrupted():
            with atomic_path(self.path / _LEDGER) as draft:
                draft.write_text(json.dumps(vars(ledger)))
            self._ledger = ledger

    def _clear(self) -> list[str]:
        """Remove an earlier run's files, and return the tokens of the runs that it left open."""
        if not self.exists:
            return []
        earlier = self.ledger
        # The result goes first, so that a crash in between leaves nothing that looks finished.
        for name in sorted(earlier.files, key=lambda name: name != RESULT):
            path = self.path / Path(name).name
            if path.is_dir() and name in (SERIES, JOBS):
                shutil.rmtree(path)
            elif path.is_file():
                path.unlink()
        vars(self).pop("jobs", None)
        return [*earlier.abandoned, earlier.token]

    def _refuse_foreign(self, names: Iterable[str], overwrite: bool) -> None:
        for name in names:
            if (self.path / name).exists() and not overwrite:
                raise StorageError(
                    f"{self.path / name} is in the way. Move it, choose another output=, or add overwrite=true."
                )


@contextmanager
def locked(path: Path) -> Iterator[RunFolder]:
    """Make a folder, and keep other commands out of it. The lock ends with the process."""
    with ExitStack() as stack:
        if not _try_lock(path, stack):
            raise StorageError(f"Another command is writing to {path}. Wait for it, or choose another output=.")
        yield RunFolder(path)


@contextmanager
def claimed(output: str | None, name: str, *, is_free: Callable[[RunFolder], bool]) -> Iterator[RunFolder]:
    """Lock the user's folder, or else the first free one of outputs/NAME, outputs/NAME-2, ..."""
    if output is not None:
        with locked(Path(output).expanduser().absolute()) as folder:
            yield folder
        return
    for number in itertools.count(1):
        path = Path.cwd() / "outputs" / (name if number == 1 else f"{name}-{number}")
        with ExitStack() as stack:
            if _try_lock(path, stack) and is_free(folder := RunFolder(path)):
                yield folder
                return


def _try_lock(path: Path, stack: ExitStack) -> bool:
    try:
        made = [folder for folder in (path, *path.parents) if not folder.exists()]
        path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locket.lock_file(path / _LOCK, timeout=0))
        stack.callback(_remove_if_unused, made)
    except locket.LockError:
        return False
    except OSError as error:
        raise StorageError(f"Cannot use {path} as the output folder: {error.strerror}.") from error
    return True


def _remove_if_unused(made: list[Path]) -> None:
    """A command that could not begin leaves no trace. `made` are its folder and the parents that were made for it."""
    with suppress(OSError):
        if made and [file.name for file in made[0].iterdir()] == [_LOCK]:
            (made[0] / _LOCK).unlink()
            for folder in made:
                folder.rmdir()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they are written as null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
