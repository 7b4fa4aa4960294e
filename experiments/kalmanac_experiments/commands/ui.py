"""`kalmanac ui`: serve MLflow's pages for the store, on loopback."""

import os
import socket
import sys
from argparse import Namespace

from kalmanac_experiments import console
from kalmanac_experiments.config.composition import tracking_settings
from kalmanac_experiments.errors import TrackingError
from kalmanac_experiments.tracking.store import DEFAULT_EXPERIMENT, Store, mlflow_environment

_HOST = "127.0.0.1"


def main(options: Namespace) -> int:
    tracking = tracking_settings(options.settings)
    store = Store.named(tracking.uri)
    if store.uri.startswith(("http://", "https://")):
        console.show(f"This store has its own pages: {store}")
        return 0
    client = store.connect(create=False)
    with store.reporting():
        experiment = client.get_experiment_by_name(tracking.experiment or DEFAULT_EXPERIMENT)
    page = f"/#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning" if experiment else ""
    port = _free_port(options.port)
    console.show(f"Starting MLflow for {store}; Ctrl-C stops it. In a few seconds, open\nhttp://{_HOST}:{port}{page}")
    # The URI goes by the environment, where other users of the machine cannot read a password.
    environment = mlflow_environment() | {
        "MLFLOW_BACKEND_STORE_URI": store.address,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    server = ["-m", "mlflow", "server", "--host", _HOST, "--port", str(port), "--workers", "1"]
    server += ["--uvicorn-opts", "--log-level warning"]
    sys.stdout.flush()
    os.execve(sys.executable, [sys.executable, *server], environment)


def _free_port(port: int) -> int:
    try:
        with socket.create_server((_HOST, port)) as listener:
            return listener.getsockname()[1]
    except (OSError, OverflowError) as error:
        raise TrackingError(f"Port {port} cannot be used ({error}). Choose another with --port.") from error
