"""MF-DFA against series whose spectra are known."""

import numpy as np
import pytest

from foreband.analysis.states.multifractal import (
    ORDERS,
    Spectrum,
    detrend_emd,
    detrend_linear,
    spectrum,
)

SCALES = [2**power for power in range(5, 11)]
ZERO, TWO = np.searchsorted(ORDERS, [0, 2])


def cascade(levels=14):
    return np.array(
        [0.75 ** (levels - n.bit_count()) * 0.25 ** n.bit_count() for n in range(2**levels)]
    )


def cascade_hurst(q):
    q = np.where(q == 0, 1e-7, q)
    return 1 / q - np.log2(0.75**q + 0.25**q) / q


@pytest.mark.parametrize("detrend", [detrend_linear, detrend_emd])
def test_white_noise_has_one_exponent_of_a_half(detrend):
    found = spectrum(np.random.default_rng(0).normal(size=2**15), SCALES, detrend)
    assert found.hurst[TWO] == pytest.approx(0.5, abs=0.05)
    assert np.ptp(found.hurst) < 0.15
    assert (found.tau[ZERO], found.dimension[ZERO]) == (-1, 1)


def test_a_binomial_cascade_has_its_exact_spectrum():
    # Only disjoint segments line up with the cascade's own cells, where the formula is exact.
    found = spectrum(cascade(), [512, 1024, 2048, 4096], detrend_linear, overlap=0)
    assert found.hurst[TWO] == pytest.approx(0.839, abs=0.005)
    assert found.hurst == pytest.approx(cascade_hurst(ORDERS), abs=0.005)
    weights = np.array([0.75**ORDERS, 0.25**ORDERS])
    assert found.alpha == pytest.approx(
        -np.log2([0.75, 0.25]) @ weights / weights.sum(0), abs=0.005
    )
    assert found.width == pytest.approx(np.log2(3), abs=0.001)
    assert found.asymmetry == pytest.approx(0, abs=0.001)


def test_emd_finds_the_exponents_of_returns_whose_variance_is_a_cascade():
    # High moments hang on the signs of a few returns, so take the mean of several draws.
    draws = np.sqrt(cascade()) * np.random.default_rng(0).choice([-1, 1], (6, 2**14))
    found = np.mean([spectrum(returns, SCALES).hurst for returns in draws], axis=0)
    assert found == pytest.approx(cascade_hurst(ORDERS / 2) / 2, abs=0.1)


def test_asymmetry_is_f_at_the_least_alpha_less_f_at_the_greatest():
    alpha = 0.5 - ORDERS / 100 - 0.02 * (ORDERS > 0)
    assert Spectrum(np.full(len(ORDERS), 0.5), alpha).asymmetry == pytest.approx(-0.2)


def test_emd_removes_a_curve_and_falls_back_to_a_line():
    time = np.linspace(-1, 1, 200)
    wave, curve = np.sin(60 * time), 2 * np.exp(time)
    left = detrend_emd(np.array([wave + curve, curve]))
    assert left[0, 20:-20] == pytest.approx(wave[20:-20], abs=0.1)
    assert left[1] == pytest.approx(curve - np.polyval(np.polyfit(time, curve, 1), time))


def test_flat_runs_and_units_do_not_upset_it():
    returns = np.random.default_rng(0).normal(size=110)
    returns[40:60] = 0
    assert spectrum(returns).width < 2
    assert spectrum(returns * 1e-9).hurst == pytest.approx(spectrum(returns).hurst)
    assert np.isnan(spectrum(np.zeros(110)).width)
