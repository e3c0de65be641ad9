"""Figures from the papers and from R."""

import numpy as np
import pandas as pd
import pytest
from kernels.oracles import noise
from scipy import stats

import jaxcp
from jaxcp import Model
from jaxcp.resampling.pvalues import Horvath

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
NILE = jaxcp.datasets.nile()
IID = Model(errors="iid")


@pytest.mark.parametrize(
    ("n", "trend", "percentiles"),
    [
        (10, 1, {0.90: 8.39, 0.95: 11.56, 0.99: 22.38}),
        (25, 1, {0.90: 6.10, 0.95: 7.37, 0.99: 10.55}),
        (100, 1, {0.90: 5.99, 0.95: 6.91, 0.99: 8.98}),
        (41, 2, {0.95: 5.67}),
    ],
)
def test_the_percentiles_of_lund_and_reeves(n, trend, percentiles):
    """Lund and Reeves (2002), Table 1 and the Mauna Loa example."""
    model = Model(trend=trend, errors="iid", min_size=trend + 1)
    draws = jaxcp.fmax_test(noise(n), model, null="gaussian", n_resamples=100_000).null_distribution
    for level, value in percentiles.items():
        # The paper's figures come from as many draws again.
        error = np.sqrt(2 * level * (1 - level) / len(draws))
        assert np.mean(draws <= value) == pytest.approx(level, abs=3.5 * error)


@pytest.mark.parametrize(("trend", "statistic"), [(0, 75.92976943), (1, 19.47395063)])
def test_fmax_on_the_nile(trend, statistic):
    """R strucchange: Fstats(from = 3), over the number of coefficients."""
    result = jaxcp.fmax_test(NILE, Model(trend=trend, errors="iid", min_size=3), null="naive")
    assert result.statistic == pytest.approx(statistic, abs=1e-8)
    assert (result.split, result.location) == (28, 1898)


@pytest.mark.slow
def test_the_statistic_of_version_0_1_0_is_reachable_by_name():
    assert jaxcp.fmax_test(NILE, dependence="plugin").statistic == pytest.approx(54.93, abs=0.005)
    with pytest.raises(ValueError, match="choose from 'bayes', 'likelihood', 'plugin'"):
        jaxcp.fmax_test(NILE, dependence="wald")


def test_welch_peaks_where_scipys_pvalue_is_least():
    tests = {
        NILE.index[k - 1]: stats.ttest_ind(NILE.iloc[k:], NILE.iloc[:k], equal_var=False)
        for k in range(3, 98)
    }
    result, best = jaxcp.welch_test(NILE, IID, null="naive"), tests[1967]
    assert result.location == min(tests, key=lambda year: tests[year].pvalue) == 1967
    assert result.pvalue == pytest.approx(best.pvalue, rel=1e-8, abs=0)
    assert [result.details[key] for key in ("t", "df")] == pytest.approx([best.statistic, best.df])


@pytest.mark.parametrize(
    ("n", "alpha", "value"), [(150, 0.05, 6.802), (155, 0.05, 6.746), (150, 0.024, 10.390)]
)
def test_formula_20(n, alpha, value):
    """Costa, Gonçalves and Teixeira (2016)."""
    limit = Horvath(n, 2)
    assert limit.critical(alpha) - 2 * np.log(n) == pytest.approx(value, abs=5e-4)
    assert limit.tail(limit.critical(alpha)) == pytest.approx(alpha)


def test_both_sic_values_on_the_nile():
    def sic(parts):
        fit = sum(stats.norm.logpdf(part, part.mean(), part.std()).sum() for part in parts)
        return -2 * fit + 2 * len(parts) * np.log(100)

    y, result = NILE.to_numpy(float), jaxcp.sic_test(NILE, IID, null="asymptotic")
    assert result.split == 28
    assert result.details["sic_no_change"] == pytest.approx(sic([y]))
    assert result.details["sic_change"] == pytest.approx(sic([y[:28], y[28:]]))
    difference = result.details["critical_difference"]
    assert result.critical_value(0.05) == pytest.approx(difference + 2 * np.log(100))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "statistic", "splits"),
    [
        ({"candidates": [1898, 1930, 1953], "max_changes": 2}, 1575.791266, (28, 60)),
        ({"max_changes": 1}, 1532.694033, (28,)),
        ({"max_changes": 2}, 1723.275193, (28, 97)),
        ({"max_changes": 3}, 1775.479597, (28, 83, 95)),
        ({"candidates": [1898, 1930, 1953], "null": "sieve"}, 1575.791266, (28, 60)),
    ],
)
def test_the_modified_cusum_on_the_nile(options, statistic, splits):
    """R funtimes: mcusum_test(Nile - mean(Nile), k)."""
    model = None if "null" in options else IID
    result = jaxcp.mcusum_test(NILE, model, n_resamples=99, **options)
    assert result.statistic == pytest.approx(statistic, abs=1e-6)
    assert (result.splits, result.split) == (splits, 28)
    assert result.pvalue <= 0.05


def test_cart_on_the_nile():
    """R rpart, with maxdepth = 2 and minbucket = 10."""
    found = jaxcp.cart(NILE, depth=2, min_leaf=10)
    assert (found.splits, found.location) == ((28, 83), 1898)
    assert found.smooth[1871] == pytest.approx(NILE.loc[:1898].mean() - NILE.mean())


def dated(real_data, name):
    return real_data(name, index_col="date", parse_dates=True)


def test_the_examples_of_lund_and_reeves(real_data):
    """The paper's years; its statistics, 56.02 and 24.36, are for older versions of the data."""
    co2 = dated(real_data, "co2_mauna_loa_monthly.csv").interpolated.loc["1959":"1999"]
    annual = co2.groupby(co2.index.year).mean()
    chula_vista = real_data("chula_vista_temperature_annual.csv", index_col="year").anomaly_c
    for y, trend, year, statistic in [(annual, 2, 1989, 52.391), (chula_vista, 1, 1975, 32.983)]:
        result = jaxcp.fmax_test(y, Model(trend=trend, errors="iid"), null="naive")
        assert (result.location, result.statistic) == (year, pytest.approx(statistic, abs=5e-4))


def mauna_loa(real_data, changes):
    co2 = dated(real_data, "co2_mauna_loa_monthly.csv").interpolated
    soi = dated(real_data, "soi_noaa_monthly.csv").soi.shift(12).reindex(co2.index)
    return co2, Model(
        trend=2,
        period=12,
        harmonics=4,
        covariates=soi,
        errors=(12, 0),
        changes=changes,
        known_changes=[co2.index[399]] if changes in ("season", "covariates") else (),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "published"), [({}, 400), ({"statistic": "bartlett", "null": "asymptotic"}, 402)]
)
def test_the_trend_at_mauna_loa_changes_within_three_months_of_robbinss(
    real_data, options, published
):
    """Robbins (2020), Table 1."""
    result = jaxcp.robbins_test(*mauna_loa(real_data, "trend"), n_resamples=999, **options)
    assert abs(result.split - published) <= 3
    assert result.pvalue < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "published", "within", "pvalues"),
    [
        (None, 229, 3, (0, 0.002)),
        ("trend", 400, 3, (0.002, 0.05)),
        ("season", 216, 8, (0, 0.002)),
        ("covariates", None, None, (0.1, 1)),
    ],
)
def test_robbins_on_mauna_loa(real_data, changes, published, within, pvalues):
    """Robbins (2020), Table 1. Some locations depend on its ENSO index, which it does not name."""
    co2, model = mauna_loa(real_data, changes)
    result = jaxcp.robbins_test(co2, model, null="asymptotic", n_resamples=1999)
    assert pvalues[0] < result.pvalue < pvalues[1]
    assert published is None or abs(result.split - published) <= within
    parts = result.details["parts"]
    assert parts.index.tolist() == ([changes] if changes else ["trend", "season", "covariates"])
    assert parts.at_overall_split.sum() == pytest.approx(result.statistic)


@pytest.mark.parametrize("scale", [1, 6])
def test_the_spi_equals_that_of_climate_indices(real_data, scale):
    table = dated(real_data, "climate_indices_precipitation_spi.csv")
    found = jaxcp.spi(table.precip_mm, scale)
    pd.testing.assert_series_equal(found, table[f"spi{scale}_gamma"], atol=1e-5, check_names=False)
