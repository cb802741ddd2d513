"""Against a real Dask cluster of separate processes, on loopback."""

import socket
import sys
import tempfile

import dask
import pytest
from distributed import Client, LocalCluster

import foreband
from foreband.evaluation.parallel import cluster, shards
from tests.evaluation.fleets import COLUMNS, LINEAR, TEST_FROM, assert_same, ragged_fleet

OPTIONS = COLUMNS | {"horizon": 2, "test_from": TEST_FROM, "model": "fallback"}


@pytest.fixture(scope="module")
def local():
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **on_loopback
    ) as started:
        yield started


def test_dask_gives_the_same_result_with_no_shared_disk(local, tmp_path, monkeypatch):
    def hide(folder):
        def refuse(event, arguments):
            if event == "open" and str(arguments[0]).startswith(folder):
                raise FileNotFoundError(arguments[0])

        sys.addaudithook(refuse)

    (tmp_path / "linear.toml").write_text(LINEAR)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))  # where the model is published
    monkeypatch.setattr(shards, "SHARD_SIZE", 1)
    options = OPTIONS | {"model": [str(tmp_path / "linear.toml"), "fallback"], "totals": True}
    with Client(local, set_as_default=False) as client:
        client.run(hide, str(tmp_path))
        there = foreband.backtest(ragged_fleet(), scheduler=local.scheduler_address, **options)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)

    assert sum(counts.values()) == 1 + 4  # the job, and the series that have a test
    assert there.scores["loss"]["linear"] != there.scores["loss"]["fallback"]
    assert_same(there, foreband.backtest(ragged_fleet(), jobs=1, **options), check_exact=True)


def test_workers_with_another_release_are_refused(local, monkeypatch):
    monkeypatch.setattr(cluster, "_release", lambda: "0.0.1")
    with pytest.raises(foreband.ForebandError, match=r"has Foreband .*; install 0\.0\.1 there"):
        foreband.backtest(ragged_fleet(), scheduler=local.scheduler_address, **OPTIONS)


def test_a_scheduler_that_does_not_answer_is_named():
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(foreband.ForebandError, match="cannot reach a Dask scheduler"):
            foreband.backtest(ragged_fleet(), scheduler=address, **OPTIONS)


def test_a_missing_extra_is_named(local, monkeypatch):
    address = local.scheduler_address
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(foreband.ForebandError, match=r'pip install ".\[dask\]"'):
        foreband.backtest(ragged_fleet(), scheduler=address, **OPTIONS)
