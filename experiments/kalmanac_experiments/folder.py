"""A run's folder, and the ledger in it that lets a rerun know what is done.

Every file is written atomically and `result.json` comes last, so a folder is finished exactly when it has
that file. The ledger lists the files that Kalmanac wrote; no other file is ever replaced or removed.
"""

import itertools
import json
import math
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import locket
import yaml

from kalmanac.base import atomic_path
from kalmanac.errors import StorageError
from kalmanac_experiments.errors import cause_of

RESULT = "result.json"
CONFIG = "config.yaml"
CHECKPOINT = "checkpoint.json"
SIGNATURE = "signature.json"
SERIES = "series"
JOBS = "jobs"
_LEDGER = ".ledger.json"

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
    logged_to: str | None = None  # the store that holds the run in its present state


class RunFolder:
    """Reads and writes one run's folder. The caller holds its lock."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def exists(self) -> bool:
        return (self.path / _LEDGER).is_file()

    @property
    def ledger(self) -> Ledger:
        try:
            return Ledger(**json.loads((self.path / _LEDGER).read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise StorageError(f"Cannot read the record of a run in {self.path}: {error}.") from error

    @property
    def finished(self) -> bool:
        return self.exists and RESULT in self.ledger.files and (self.path / RESULT).exists()

    @property
    def jobs(self) -> list["RunFolder"]:
        """The folders of a sweep's jobs."""
        return [RunFolder(path.parent) for path in sorted(self.path.glob(f"{JOBS}/*/{_LEDGER}"))]

    @property
    def result(self) -> dict[str, Any]:
        return json.loads((self.path / RESULT).read_bytes())

    @property
    def config(self) -> dict[str, Any]:
        return yaml.safe_load((self.path / CONFIG).read_bytes())

    @property
    def signature(self) -> dict[str, Any] | None:
        """What the user's code computed, if a single fit with such code has recorded it."""
        file = self.path / SIGNATURE
        return json.loads(file.read_bytes()) if file.exists() else None

    def holds(self, key: str) -> bool:
        """Whether the run here is the one with this key."""
        return self.exists and self.ledger.key == key

    def begin(self, ledger: Ledger, config: Mapping[str, Any], overwrite: bool) -> None:
        """Start the run of `ledger` here, or carry it on if it was started before."""
        if self.holds(ledger.key) and not overwrite:
            self.update(state="running", error=None, name=ledger.name, tags=ledger.tags)
        else:
            abandoned = self._clear(overwrite)
            self._refuse_foreign([CONFIG, RESULT], overwrite)
            self._save(replace(ledger, abandoned=abandoned, files=[CONFIG]))
        self.write({CONFIG: yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode()})

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note in the ledger how the block ends, if it ends badly."""
        try:
            yield
        except KeyboardInterrupt:
            if not self.finished:
                self.update(state="interrupted")
            raise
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

    def finish(self, result: Mapping[str, Any]) -> None:
        """Write the result, which marks the run as done."""
        self.reserve(RESULT, overwrite=True)
        self.update(state="finished")
        self.write_result(result)
        if CHECKPOINT in self.ledger.files:
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def write_result(self, result: Mapping[str, Any]) -> None:
        """Write the result file, with the run's ID first."""
        content = {"run_id": None, **result} | {"run_id": self.ledger.run_id}
        self.write({RESULT: json.dumps(_finite(content), indent=2).encode() + b"\n"})

    def update(self, **changes: Any) -> None:
        """Change the ledger. Unless told otherwise, the store is then out of date."""
        changes.setdefault("logged_to", None)
        self._save(replace(self.ledger, **changes))

    def _save(self, ledger: Ledger) -> None:
        with atomic_path(self.path / _LEDGER) as draft:
            draft.write_text(json.dumps(asdict(ledger), indent=2))

    def _clear(self, overwrite: bool) -> list[str]:
        """Remove an earlier run's files, and return the tokens of the runs that it left open."""
        if not self.exists:
            return []
        earlier = self.ledger
        worthless = (CONFIG, CHECKPOINT) if earlier.state == "failed" else (CONFIG,)
        if not overwrite and any((self.path / name).exists() for name in earlier.files if name not in worthless):
            raise StorageError(
                f"{self.path} holds the results of a run with other settings or data. "
                "Choose another output=, or add overwrite=true to replace them."
            )
        # The result goes first, so that a crash in between leaves nothing that looks finished.
        for name in sorted(earlier.files, key=lambda name: name != RESULT):
            path = self.path / Path(name).name
            if path.is_dir() and name in (SERIES, JOBS):
                shutil.rmtree(path)
            elif path.is_file():
                path.unlink()
        return [*earlier.abandoned, earlier.token]

    def _refuse_foreign(self, names: Iterable[str], overwrite: bool) -> None:
        for name in names:
            if (self.path / name).exists() and not overwrite:
                raise StorageError(
                    f"{self.path / name} is in the way. Move it, choose another output=, or add overwrite=true."
                )


@contextmanager
def locked(path: Path) -> Iterator[Path]:
    """Make a folder, and keep other commands out of it. The lock ends with the process."""
    with ExitStack() as stack:
        if not _try_lock(path, stack):
            raise StorageError(f"Another command is writing to {path}. Wait for it, or choose another output=.")
        yield path


@contextmanager
def claimed(output: str | None, name: str, *, is_free: Callable[[RunFolder], bool]) -> Iterator[Path]:
    """Lock the user's folder, or else the first free one of outputs/NAME, outputs/NAME-2, ..."""
    if output is not None:
        with locked(Path(output).expanduser().absolute()) as path:
            yield path
        return
    for number in itertools.count(1):
        path = Path.cwd() / "outputs" / (name if number == 1 else f"{name}-{number}")
        with ExitStack() as stack:
            if _try_lock(path, stack) and is_free(RunFolder(path)):
                yield path
                return


def _try_lock(path: Path, stack: ExitStack) -> bool:
    try:
        path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locket.lock_file(path / ".lock", timeout=0))
    except locket.LockError:
        return False
    except OSError as error:
        raise StorageError(f"Cannot use {path} as the output folder: {error.strerror}.") from error
    return True


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they are written as null."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
