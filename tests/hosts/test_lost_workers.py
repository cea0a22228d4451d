"""A cluster on 127.0.0.1 whose only worker dies in its task. tests/linking has one that goes on with a second."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from orekit_iod.core.cluster import PATIENCE_VARIABLE
from orekit_iod.core.parallel import Pool

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@contextmanager
def scheduler(allowed_failures=3):
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        distributed.LocalCluster(n_workers=0, silence_logs=50, **LOCAL) as head,
        distributed.Client(head) as client,
    ):
        yield client


@contextmanager
def one_worker(client):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--host", "127.0.0.1"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as worker:
        try:
            client.wait_for_workers(1, timeout=300)
            yield
        finally:
            worker.kill()


def test_a_cluster_without_workers_is_reported_and_given_up(monkeypatch, caplog):
    monkeypatch.setenv(PATIENCE_VARIABLE, "0.5")
    with scheduler() as client, one_worker(client), pytest.raises(OSError, match=r"no workers for 0\.5 s"):
        Pool(scheduler=client).map(os._exit, [1])
    assert "no workers left. Waiting 0.5 s" in caplog.text


def test_a_task_that_dask_gives_up_is_a_short_error():
    with scheduler(0) as client, one_worker(client), pytest.raises(OSError, match=r"(?s)task was lost.*memory.*resume"):
        Pool(scheduler=client).map(os._exit, [1])
