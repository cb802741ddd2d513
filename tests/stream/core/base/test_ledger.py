import numpy as np
import pytest

from foreband.stream.core.base import halves, ledger


def test_halves_are_those_of_ieee_754_and_saturate():
    random = np.random.default_rng(0)
    values = random.normal(size=2000) * 10.0 ** random.uniform(-9, 6, 2000)
    packed, unpacked = np.zeros(2000, np.uint16), np.zeros(2000)
    halves.put(values, 0.0, packed)
    halves.get(packed, 0.0, unpacked)
    np.testing.assert_equal(unpacked, packed.view(np.float16))
    held = values.clip(-halves.LARGEST, halves.LARGEST)
    np.testing.assert_allclose(unpacked, held, rtol=halves.ROUNDING, atol=2.0**-25)


@pytest.mark.parametrize("horizon, day", [(24, 24), (48, 48), (96, 96), (168, 24), (100, 1)])
def test_an_entry_lasts_until_its_reading_and_every_horizon_is_scored(horizon, day):
    rings, held, scored = ledger.rings(horizon, day), {}, np.zeros(horizon)
    for slot in range(-horizon, 2 * horizon):
        for h in range(horizon):
            if (origin := slot - h - 1) >= -horizon and (
                index := ledger.entry_of(rings, origin, h)
            ) >= 0:
                assert held[index] == (origin, h)
                scored[h] += 1
        held |= {ledger.entry_of(rings, slot, h): (slot, h) for h in range(horizon)}
    assert scored.min() >= 10 and max(held) + 1 == ledger.initial(rings, 3).halves.shape[1]


def test_a_thin_horizon_meets_every_hour_of_the_day():
    rings = ledger.rings(96, 96)
    for h in range(96):
        origins = [slot for slot in range(17 * 96) if ledger.entry_of(rings, slot, h) >= 0]
        assert {slot % 96 // 4 for slot in origins} == set(range(24))
