"""A Dask scheduler that somebody else has started."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kalmanac_experiments.clusters.workers import Workers, quieten
from kalmanac_experiments.errors import ClusterError, ConfigError


@dataclass(frozen=True)
class Remote:
    """A scheduler that is already running. It is left running."""

    kind: str
    address: str | None
    tls_ca: str | None
    tls_cert: str | None
    tls_key: str | None
    timeout: float

    @contextmanager
    def open(self) -> Iterator[Workers]:
        from distributed import Client

        if self.address is None:
            raise ConfigError("cluster=remote needs the scheduler, as in cluster.address=tcp://head:8786.")
        quieten()
        try:
            client = Client(self.address, security=self._security(), timeout=self.timeout, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"Cannot reach a scheduler at {self.address}: {error.__cause__ or error}. "
                "Check cluster.address, and cluster.tls_ca, tls_cert and tls_key if it uses TLS."
            ) from error
        with client:
            workers = Workers(client, self.timeout, "Start one with `dask worker ADDRESS`")
            workers.wait()
            yield workers

    def _security(self) -> Any:
        from distributed.security import Security

        files = {"tls_ca_file": self.tls_ca, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
        given = {name: Path(path).expanduser() for name, path in files.items() if path is not None}
        for path in given.values():
            if not path.is_file():
                raise ConfigError(f"There is no TLS file {path}.")
        return Security(require_encryption=True, **{k: str(v) for k, v in given.items()}) if given else None
