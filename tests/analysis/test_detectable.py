"""The least change that a test would find."""

import re

import numpy as np
import pytest
from kernels.oracles import arma, with_gaps
from scipy import optimize, stats

import jaxcp
from jaxcp import Model

IID, FEW, N = Model(errors="iid"), {"n_resamples": 199}, 80
Y = with_gaps(30 + 5 * arma(N, seed=4), range(10, 30))


def found(y, model, change, test="fmax"):
    """How often y's own values, with its gaps, show the `change`: 1,000 runs, to ±0.013."""
    own = y[~np.isnan(y)] - np.nanmean(y)
    noise = np.random.default_rng(0).choice(own, (N, 1000)) + 0 * y[:, None]
    table = jaxcp.screen(change(noise), model, test=test, posterior=False, refine=False, **FEW)
    return np.mean(table["pvalue"] <= 0.05)


def test_at_a_date_chosen_in_advance_it_is_the_t_tests():
    def power(size):
        return stats.ncf.sf(stats.f.isf(0.05, 1, 58), 1, 58, size**2 * 20 * 40 / 60)

    result = jaxcp.fmax_test(Y, IID, at=39, null="naive")
    for wanted in (0.8, 0.5):
        expected = np.nanstd(Y) * optimize.brentq(lambda size, p=wanted: power(size) - p, 0.1, 3)
        assert result.detectable(wanted) == pytest.approx(expected, rel=0.07)


def test_a_step_of_that_size_is_found_four_times_in_five():
    result, row = jaxcp.fmax_test(Y, IID, **FEW), np.arange(N)[:, None]
    anywhere, middle, late = (result.detectable(at=at) for at in (None, 49, 74))
    assert middle < anywhere < late
    splits = np.random.default_rng(1).choice(result.scan.index + 1, 1000)
    assert found(Y, IID, lambda e: e + anywhere * (row >= splits)) == pytest.approx(0.8, abs=0.05)
    assert found(Y, IID, lambda e: e + middle * (row >= 50)) == pytest.approx(0.8, abs=0.05)
    printed = re.search(r"a step of about ([\d.]+) at a random", " ".join(str(result).split()))
    assert float(printed[1]) == pytest.approx(anywhere, rel=0.25)


def test_a_change_that_was_found_is_no_part_of_the_noise():
    stepped = jaxcp.fmax_test(Y + 100 * (np.arange(N) >= 50), IID, **FEW)
    assert stepped.detectable() == pytest.approx(jaxcp.fmax_test(Y, IID, **FEW).detectable(), 0.1)


@pytest.mark.slow
def test_a_trend_a_bend_and_a_variance_have_their_own_units():
    row, bend = np.arange(N)[:, None], Model(trend=1, continuous=True, errors="iid")
    spread = Model(changes="variance", errors="iid")
    slope = jaxcp.trend_test(Y, IID, **FEW).detectable()
    turn = jaxcp.fmax_test(Y, bend, **FEW).detectable(at=49)
    ratio = jaxcp.sic_test(Y, spread, **FEW).detectable(at=49)
    rates = [
        found(Y, IID, lambda e: e + slope * row, "trend"),
        found(Y, bend, lambda e: e + turn * np.maximum(row - 49, 0)),
        found(Y, spread, lambda e: e * ratio ** ((row >= 50) / 2), "sic"),
    ]
    assert rates == pytest.approx([0.8] * 3, abs=0.06)  # three standard errors, of both studies


def test_what_cannot_be_found_or_asked():
    assert jaxcp.fmax_test(Y, IID, n_resamples=9).detectable() == np.inf
    result = jaxcp.compare(Y, IID, **FEW)
    assert result.detectable(0.5, at=39) == result.tests["fmax"].detectable(0.5, at=39)
    for options, message in [({"power": 0.04}, "above the test's level"), ({"at": 79}, "no data")]:
        with pytest.raises(ValueError, match=message):
            result.detectable(**options)
    with pytest.raises(ValueError, match="a trend has no location"):
        jaxcp.trend_test(Y, null="asymptotic").confidence_interval()
    with pytest.raises(ValueError, match="at has no meaning"):
        jaxcp.trend_test(Y, null="asymptotic").detectable(at=40)
