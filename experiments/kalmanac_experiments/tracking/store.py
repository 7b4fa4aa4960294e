"""Find and open the MLflow store."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import locket

from kalmanac.base import atomic_path
from kalmanac.errors import KalmanacError
from kalmanac_experiments import console
from kalmanac_experiments.errors import TrackingError
from kalmanac_experiments.secrets import redact

if TYPE_CHECKING:
    from mlflow import MlflowClient

DEFAULT_EXPERIMENT = "kalmanac"
_PAGE = 1000
_SQLITE = "sqlite:///"
# Without this, MLflow's pages open an experiment as one of language-model traces.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")

# MLflow reads these on import. Its own retries would hold a run up for minutes when the server is down,
# and the link that it prints at a run's end would show the password.
_FIXED_ENVIRONMENT = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true"}
_DEFAULT_ENVIRONMENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def mlflow_environment() -> dict[str, str]:
    """This process's environment, with what MLflow should find in it."""
    return _DEFAULT_ENVIRONMENT | dict(os.environ) | _FIXED_ENVIRONMENT


@dataclass(frozen=True, repr=False)
class Store:
    """A tracking store. `str` gives its name without credentials."""

    uri: str

    @classmethod
    def named(cls, uri: str | None) -> "Store":
        """The store of `tracking.uri`, else of MLFLOW_TRACKING_URI, else `mlflow.db` here."""
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or "mlflow.db"
        if uri.startswith(_SQLITE) or ("://" not in uri and uri.endswith((".db", ".sqlite"))):
            return cls(_SQLITE + str(Path(uri.removeprefix(_SQLITE)).expanduser().absolute()))
        return cls(uri)

    def __str__(self) -> str:
        return redact(self.uri)

    @property
    def file(self) -> Path | None:
        """The database, if the store is a SQLite file."""
        return Path(self.uri.removeprefix(_SQLITE)) if self.uri.startswith(_SQLITE) else None

    @property
    def address(self) -> str:
        """The URI to hand to MLflow."""
        return self.uri if self.file is None else _sqlite_uri(self.file)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Report any failure of MLflow, its database or its network as a `TrackingError`."""
        try:
            yield
        except KalmanacError:
            raise
        except Exception as error:
            cause = error
            while (deeper := cause.__cause__ or cause.__context__) is not None and isinstance(deeper, Exception):
                cause = deeper
            reason = str(cause).strip().partition("\n")[0][:300].rstrip(".")
            raise TrackingError(f"Cannot use the tracking store {self}: {self._masked(reason)}.") from None

    def connect(self, *, create: bool) -> "MlflowClient":
        """A client of the store. A SQLite file that is absent is made only if `create`."""
        file = self.file
        if file is not None and not create and not file.exists():
            raise TrackingError(f"There is no store at {file}. Start with `kalmanac run`, or set tracking.uri.")
        with self.reporting():
            if file is not None and _is_blank(file):
                _create_database(file)
            if self.uri.startswith(_DATABASES):
                _knock(self.address)
            return _client(self.address)

    def experiment_id(self, client: "MlflowClient", name: str) -> str:
        """Find or make the experiment. A deleted one keeps its name, so then the next free name is used."""
        from mlflow.exceptions import MlflowException

        candidate, number = name, 1
        while True:
            if client.get_experiment_by_name(candidate) is None:
                artifacts = None if self.file is None else (self.file.parent / "mlruns").as_uri()
                try:
                    return client.create_experiment(candidate, artifacts, _EXPERIMENT_TAGS)
                except MlflowException as error:
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":
                        raise
            experiment: Any = client.get_experiment_by_name(candidate)
            if experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            number += 1
            candidate = f"{name}-{number}"

    def _masked(self, text: str) -> str:
        """Drivers quote parts of a URI that they cannot read, so mask the password wherever it stands."""
        credentials = self.uri.partition("://")[2].rpartition("@")[0] if self.file is None else ""
        password = credentials.partition(":")[2] or credentials
        for piece in sorted(re.split(r"[/?#@]", password), key=len, reverse=True):
            text = text.replace(piece, "***") if piece else text
        return redact(text)


def pages(search: Callable[..., Any], *arguments: Any, most: int | None = None, **options: Any) -> list[Any]:
    """What one of MLflow's searches finds: all of it, or the first `most`. It hands out a page at a time."""
    found: list[Any] = []
    token = None
    while most is None or len(found) < most:
        size = _PAGE if most is None else min(_PAGE, most - len(found))
        page = search(*arguments, max_results=size, page_token=token, **options)
        found += page
        if not (token := page.token):
            break
    return found


def _client(uri: str) -> "MlflowClient":
    os.environ.update(mlflow_environment())
    from mlflow import MlflowClient

    # Failures reach the user as a TrackingError; these logs would repeat them, with the URI in full.
    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return MlflowClient(uri)


def _knock(uri: str) -> None:
    """Fail at once on a database that does not answer; MLflow would go on trying for minutes."""
    import sqlalchemy

    sqlalchemy.inspect(sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)).get_table_names()


def _is_blank(file: Path) -> bool:
    return not file.exists() or file.stat().st_size == 0


def _create_database(file: Path) -> None:
    """MLflow's first use of a database is neither locked nor atomic, so build it aside and move it in."""
    file.parent.mkdir(parents=True, exist_ok=True)
    lock = file.with_name(f".{file.name}.lock")
    with locket.lock_file(lock):
        if _is_blank(file):
            console.note(f"Creating the tracking store {console.short_path(file)} ...")
            with atomic_path(file) as draft:
                _migrate(_sqlite_uri(draft))
    with suppress(OSError):
        lock.unlink()


def _migrate(uri: str) -> None:
    """Give a database MLflow's tables, and leave it closed: Windows cannot rename an open file."""
    from sqlalchemy import Engine, event

    engines = set()

    def note_engine(connection: Any) -> None:
        engines.add(connection.engine)

    event.listen(Engine, "engine_connect", note_engine)
    try:
        _client(uri).search_experiments()
    finally:
        event.remove(Engine, "engine_connect", note_engine)
        for engine in engines:
            engine.dispose()


def _sqlite_uri(file: Path) -> str:
    """In a URI, `?` and `%` would name another file; the working folder may well hold them."""
    spellings = [str(file)]
    with suppress(ValueError):  # on Windows, no relative path leads to another drive
        spellings.append(os.path.relpath(file))
    for spelling in spellings:
        if not set(spelling) & set("?%"):
            return _SQLITE + spelling
    raise TrackingError(f"The path of a SQLite store cannot hold '?' or '%': {file}.")
