"""Three brokers and two Tritons fail in turn, and each reading still gets exactly one forecast."""

import asyncio
import signal

import pytest

from foreband.local import KafkaCluster, Triton
from foreband.stream.kafka.topics import ensure_topics
from tests.system.harness import Deployment, readings, until
from tests.system.operator import CLUSTER_AUTHORIZER, COORDINATORS, Operator
from tests.system.storm import HALTING, Storm, for_operators, held_in


@pytest.fixture(scope="module")
def cluster(start_for_module, tmp_path_factory):
    cluster = KafkaCluster(tmp_path_factory.mktemp("cluster"), properties=CLUSTER_AUTHORIZER)
    yield start_for_module(cluster)
    cluster.kill()


def test_a_coordinator_that_moves_in_a_takeover_does_not_rewind_the_readings(cluster, tmp_path):
    with Deployment(cluster, tmp_path) as service:
        first = service.worker()
        service.feed(records := readings("abcd", range(200)))
        first.terminate()
        with held_in(service, "takeover") as wait:
            second = service.worker(HALTING)
            wait()
            # No heartbeat may find the new coordinator before the offsets are asked for.
            second.send(signal.SIGSTOP)
            Operator(cluster.address).move_leaders(*COORDINATORS)
        second.send(signal.SIGCONT)
        service.publish(more := readings("abcd", [200]))
        service.assert_unbroken(records + more)
        assert not service.records("dead-letters")


def test_topics_get_three_replicas_while_a_broker_is_down(cluster, tmp_path):
    service, operator = Deployment(cluster, tmp_path), Operator(cluster.address)
    cluster.nodes[0].stop()
    try:
        assert not asyncio.run(ensure_topics(service.connection)).warnings
        state = until(lambda: operator.partitions(service.settings.topic("state")))
        assert {len(partition.replicas) for partition in state.values()} == {3}
    finally:
        cluster.start()
        operator.wait_for_replicas()


@pytest.mark.slow
def test_a_storm_of_faults_leaves_no_trace(cluster, start, tmp_path):
    tritons = [start(Triton(tmp_path / "models")) for _ in range(2)]
    said = {"triton": ",".join(each.address for each in tritons), "known": ["heat"]}
    said |= for_operators(tmp_path)
    with Deployment(cluster, tmp_path, **said) as service:
        with Storm(service, cluster, tritons, seed=0) as storm:
            (first,) = storm.workers
            storm.strike("fence")
            assert first.metric("transaction_failures_total") > 0
            assert len(first.logged("restored")) == 4  # the batch was sent again from memory
            for fault in (
                *("move_in_commit", "rebalance_in_restore", "freeze", "freeze_broker", "kill"),
                *("kill_broker_in_commit", "move_in_restore", "refuse_load", "withdraw_rights"),
            ):
                storm.strike(fault)
            until(storm.is_compacted)
            storm.strike("kill")
        assert storm.unanswered["refuse_load"] and not storm.false_alarms()
        service.assert_unbroken(storm.traffic.records, storm.traffic.unanswered)
        assert not service.records("dead-letters")

        cluster.kill()
        (last,) = storm.workers
        until(lambda: "waiting for the brokers" in last.get("/readyz")[1])
        assert last.get("/healthz")[0] == 200 and last.metric("ready") == 0
        last.terminate()
