import os
import threading
from pathlib import Path

import pandas as pd
import psutil
from distributed.security import Security

from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from support.processes import LOOPBACK, dask_servers, free_port, wait_until


def cluster(*arguments):
    return compose_settings(parse_arguments(arguments)).cluster


def listening():
    """The hosts on which this process and its children listen."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    alive = [process for process in family if process.status() != psutil.STATUS_ZOMBIE]
    return {each.laddr.ip for process in alive for each in process.net_connections() if each.status == "LISTEN"}


def test_one_remote_thread_over_tls_gives_the_local_results(kalmanac, custom, shops, here, result):
    """Jobs have restarts and series of their own, and the worker can import neither `mine` nor see the data."""
    keys = Security.temporary()
    Path("cert.pem").write_text(keys.tls_ca_file)
    Path("key.pem").write_text(keys.tls_client_key)
    files = "--tls-ca-file", here / "cert.pem", "--tls-cert", here / "cert.pem", "--tls-key", here / "key.pem"
    tls = "cluster.tls_ca=cert.pem", "cluster.tls_cert=cert.pem", "cluster.tls_key=key.pem"
    commands = {
        "restarts": ("sweep", *custom, "model.build=mine:level", "fit.restarts=2", "fit.seed=1,2,3"),
        "series": ("sweep", *shops, "fit.restarts=2", "fit.chunk_size=5", "fit.seed=1,2"),
        "whole": ("run", "data=nile"),
    }
    Path("servers").mkdir()
    with dask_servers(here / "servers", "--protocol", "tls", *files) as servers:
        remote = "cluster=remote", f"cluster.address={servers.address}"
        assert "No worker joined" in kalmanac("run", *remote, *tls, "cluster.timeout=1", code=1).err
        servers.add_worker()
        for name, command in commands.items():
            kalmanac(*command, *remote, *tls, "cluster.timeout=180", "tracking=none", f"output=remote/{name}")
            kalmanac(*command, "tracking=none", f"output=threads/{name}")
    folders = [path.parent.relative_to("remote") for path in Path("remote").rglob("result.json")]
    assert len(folders) == 6
    assert [result("remote" / folder) for folder in folders] == [result("threads" / folder) for folder in folders]
    assert len(pd.read_csv("remote/restarts/ranking.csv")) == 3


def test_an_absent_scheduler_is_named(kalmanac):
    address = f"tcp://{LOOPBACK}:{free_port()}"
    ending = kalmanac("run", "cluster=remote", f"cluster.address={address}", "cluster.timeout=0.3", code=1)
    assert f"Cannot reach a scheduler at {address}" in ending.err


def test_a_lost_scheduler_is_a_plain_error(kalmanac, custom, here, tracked):
    def end_the_scheduler():
        try:
            wait_until(lambda: list(here.glob("servers/*/waiting")))
        finally:
            servers.scheduler.kill()

    Path("servers").mkdir()
    with dask_servers(here / "servers") as servers:
        servers.add_worker()
        Path("servers/process2/hold").touch()
        threading.Thread(target=end_the_scheduler).start()
        remote = "cluster=remote", f"cluster.address={servers.address}"
        ending = kalmanac("sweep", *custom, "model.build=mine:held", "fit.seed=1,2", *remote, code=1)
    assert ending.err.splitlines()[-1].startswith("Error: The connection to the Dask scheduler was lost")
    assert sorted(run.info.status for run in tracked()) == ["FAILED", "KILLED", "KILLED"]


def test_threads_open_no_port():
    with cluster().open() as workers:
        assert (workers.client, listening()) == (None, set())


def test_local_workers_stay_on_loopback_with_a_thread_and_a_gpu_each():
    with cluster("cluster=cuda", "cluster.devices=[3,5]").open() as workers:
        workers.wait()
        client = workers.client
        assert listening() == {LOOPBACK}
        assert list(client.nthreads().values()) == [1, 1]
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5"]
        assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}
