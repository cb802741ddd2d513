"""A state record of any size comes back whole from a compacted topic."""

import random
import zlib

import pytest

from foreband.stream.kafka.pieces import Pieces


def write(topic, pieces, key, value, largest=100):
    for each, part, _ in pieces.split([(key, value, [])], largest):
        assert len(part or b"") < largest
        topic.pop(each, None)
        topic.update({each: part} if part else {})


def test_the_stored_form_is_fixed():
    write(topic := {}, Pieces(), b"a", b"x" * 50 + b"y")
    assert topic == {b"a": b"x" * 50, b"a\0\0001": zlib.crc32(b"x" * 50).to_bytes(4) + b"y"}


@pytest.mark.parametrize("seed", range(3))
def test_records_grow_shrink_and_go_through_restores_and_failed_transactions(seed):
    chance, topic, pieces, expected = random.Random(seed), {}, Pieces(), {}
    for _ in range(300):
        key = chance.choice([b"a", b"a\0001", b"\0covariates/place/0"])
        value = chance.randbytes(chance.choice([0, 1, 50, 51, 100, 777])) or None
        if chance.random() < 0.3:
            write(dict(topic), pieces, key, value)  # it is aborted, and sent again
        write(topic, pieces, key, value, chance.choice([100, 300]))
        if chance.random() < 0.8:
            pieces.confirm()
        expected[key] = value
        restored = Pieces()
        assert restored.join(topic) == {k: v for k, v in expected.items() if v}
        pieces = chance.choice([pieces, restored])
    for key in expected:
        write(topic, pieces, key, None)
    assert not topic


def test_a_piece_that_is_left_from_an_earlier_value_is_passed_over():
    write(topic := {}, Pieces(), b"a", b"x" * 200)
    write(topic, Pieces(), b"a", b"y" * 70)
    assert Pieces().join(topic) == {b"a": b"y" * 70}
