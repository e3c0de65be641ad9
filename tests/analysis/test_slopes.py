"""Each regime's own slope, a steady trend, and knots that lie between observations."""

import numpy as np
import pandas as pd
import pytest
from kernels.oracles import arma
from scipy import stats

import jaxcp
from jaxcp import Model

FEW, T, E = {"n_resamples": 199}, np.arange(100), np.random.default_rng(1).normal(size=100)
IID, LINE = Model(errors="iid"), Model(trend=1, errors="iid")
BEND = Model(trend=1, continuous=True, errors="iid")
X = np.r_[np.linspace(0, 3, 20), np.linspace(7, 10, 20)]


def bounds(table):
    return table[["estimate", "lower", "upper"]].to_numpy(float)


def students(x, y, residual_variance=None):
    line = stats.linregress(x, y)
    error = (
        line.stderr if residual_variance is None else (residual_variance / len(x) / x.var()) ** 0.5
    )
    return line.slope + np.array([0, -1, 1]) * stats.t.ppf(0.975, len(x) - 2) * error


@pytest.mark.parametrize("call", [jaxcp.fmax_test, jaxcp.segment, jaxcp.posterior])
def test_plain_regimes_have_their_least_squares_slopes(call):
    y = pd.Series(E + np.where(T < 60, 0.1 * T, 30 - 0.2 * T), 1900 + T)
    result = call(y, LINE) if call is jaxcp.posterior else call(y, LINE, **FEW)
    table, noise = result.slopes(), E.var()
    assert table[["start", "end"]].to_numpy().tolist() == [[1900, 1959], [1960, 1999]]
    expected = [students(T[part], y.to_numpy()[part], noise) for part in (T < 60, T >= 60)]
    np.testing.assert_allclose(bounds(table), expected, atol=0.004)
    assert "The slope was 0." in str(result) and len(result.to_dict()["slopes"]) == 2
    assert np.all(result.slopes(0.5)["upper"] < table["upper"])


def test_the_slopes_of_several_joined_pieces():
    result = jaxcp.segment(E + np.interp(T, [0, 30, 65, 99], [0, 9, 2, 19]), BEND, **FEW)
    table = result.slopes()
    assert table["estimate"].tolist() == pytest.approx(result.fit["slope"].tolist())
    assert np.all((table["lower"] < [0.3, -0.2, 0.5]) & (table["upper"] > [0.3, -0.2, 0.5]))
    assert np.all(table["upper"] - table["lower"] < 0.12)


def test_a_step_too_faint_to_be_found_is_not_called_steady():
    found = jaxcp.posterior(E + 1.5 * (T >= 50), Model(errors="iid"), prior=jaxcp.Prior(odds=1e-30))
    assert str(found).startswith("y rose on average by")


def test_with_no_change_there_is_one_slope_and_it_leads():
    y = 0.5 * T + E
    result = jaxcp.segment(y, LINE, **FEW)
    np.testing.assert_allclose(bounds(result.slopes())[0], students(T, y), rtol=1e-4)
    for found in (result, jaxcp.fmax_test(y, LINE, **FEW), jaxcp.posterior(y, LINE)):
        assert str(found).startswith("y rose steadily, by 0.4982 a row (95% interval 0.492")
    assert str(jaxcp.fmax_test(E, LINE, **FEW)).startswith("No significant evidence that y changed")
    with pytest.raises(ValueError, match="needs a model with a trend"):
        jaxcp.fmax_test(y, IID, **FEW).slopes()


def test_a_curve_has_its_mean_slope():
    y = E + 0.002 * T**2
    table = jaxcp.segment(y, Model(trend=2, errors="iid"), n_changes=0).slopes()
    assert table["estimate"][0] == pytest.approx(
        np.polynomial.Polynomial.fit(T, y, 2).deriv()(T).mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [Model(), Model(trend=1)])
def test_a_steep_rise_is_not_denied_under_the_default_noise(model):
    assert str(jaxcp.compare(0.5 * T + E, model, **FEW)).startswith("y rose steadily, by 0.49")


def test_a_known_shift_keeps_its_jump_beside_joined_pieces():
    model = Model(trend=1, continuous=True, known_changes=[49], errors="iid")
    result = jaxcp.fmax_test(E + 5 * (T >= 50), model, **FEW)
    known = result.effects().query("location == 49 and term == 'level'").iloc[0]
    assert result.pvalue > 0.2 and known.lower < 5 < known.upper


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("knot", [5, 6.2])
def test_a_knot_between_observations_is_found(knot):
    y = abs(X - knot) + 0.05 * E[:40]
    both, parts = jaxcp.compare(y, BEND, x=X, **FEW), jaxcp.segment(y, BEND, x=X, **FEW)
    for result in (both.tests["fmax"], both.posterior, parts):
        (effect,), slopes = result.effects().itertuples(), result.slopes()
        assert result.splits == (20,) and effect.location == pytest.approx(knot, abs=0.1)
        assert 1.9 < effect.lower < 2 < effect.upper < 2.1
        assert np.all((slopes["lower"] < [-1, 1]) & (slopes["upper"] > [-1, 1]))
        np.testing.assert_allclose(result.fitted, abs(X - knot), atol=0.06)
    assert str(both).startswith(f"y changed at about {both.effects().location[0]:.4g}")
    np.testing.assert_allclose(parts.adjusted(), X - knot, atol=0.3)
    assert min(line.get_ydata().min() for line in parts.plot().axes[0].lines[:2]) < 0.1
    row = jaxcp.screen(y[:, None], BEND, x=X, posterior=False, **FEW).iloc[0]
    assert (row.split, row["size"]) == (20, pytest.approx(parts.effects().estimate[0]))
    assert jaxcp.explain(y, IID, x=X, shapes=["curve", "bend"]).best == "bend"


def test_a_knot_between_even_steps_and_one_that_was_given():
    y = abs(T - 40.5) + 0.02 * E
    assert jaxcp.fmax_test(y, BEND, **FEW).effects().location[0] == pytest.approx(40.5, abs=0.02)
    with pytest.warns(jaxcp.CalibrationWarning, match="autocorrelation"):
        assert jaxcp.fmax_test(y, BEND, at=41, **FEW).effects().location[0] == 41


def test_of_tied_knots_a_screen_and_a_single_call_take_the_first():
    half = np.interp(T[:50], [0, 20, 49], [0, 6, 6]) + 0.3 * arma(50)
    y = np.r_[half, -half[::-1] + 12]
    with pytest.warns(jaxcp.CalibrationWarning):
        one, many = (
            jaxcp.fmax_test(y, BEND, **FEW),
            jaxcp.screen(y[:, None], BEND, posterior=False, **FEW),
        )
    assert one.scan.nlargest(2).iloc[1] == pytest.approx(one.statistic, rel=1e-11)
    assert one.split == many["split"][0] < 50
