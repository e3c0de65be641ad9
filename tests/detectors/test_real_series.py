"""Series with many gaps, with tied x, and with more responses than rows."""

import numpy as np
import pytest
from kernels.oracles import f_statistic, multivariate_deviance, transition_distance

import jaxcp
from jaxcp import Model


@pytest.mark.slow
def test_oxygen_in_the_neuse_with_a_third_missing(real_data):
    name = "neuse_river_dissolved_oxygen_monthly.csv"
    oxygen = real_data(name, index_col="date", parse_dates=True).do_mg_l
    model = Model(period=12, changes="level")
    result, absent = (jaxcp.fmax_test(y, model, n_resamples=999) for y in (oxygen, oxygen.dropna()))
    assert (absent.location, absent.pvalue) == (result.location, result.pvalue)
    months, row = np.eye(12)[oxygen.index.month - 1], np.arange(len(oxygen))[:, None]
    splits = oxygen.index.get_indexer(result.scan.index) + 1
    plain = [f_statistic(oxygen.to_numpy(), months, row >= split) for split in splits]
    assert result.split == splits[np.argmax(plain)]
    assert result.statistic < max(plain)  # the errors are positively correlated
    assert result.residuals.isna().equals(oxygen.isna())
    assert result.residuals.std() < 0.7 * oxygen.std()


def test_the_everglades_threshold_is_in_units_of_phosphorus(real_data):
    table = real_data("everglades_phosphorus_taxa.csv", index_col="site")
    phosphorus = table.pop("tp_ug_l")
    assert table.shape[1] > len(table) > phosphorus.nunique()
    result = jaxcp.multivariate_test(
        table, Model(errors="iid"), x=phosphorus, n_components=3, n_resamples=199
    )
    assert 10 < result.location < 40
    assert result.pvalue == 0.005
    assert result.split == np.sum(phosphorus <= result.location)
    assert result.scan.index.is_unique
    scores = result.details["scores"].to_numpy()
    assert result.statistic == pytest.approx(multivariate_deviance(scores, result.split))


@pytest.mark.slow
def test_droughts_at_oxford(real_data):
    rain = real_data("oxford_precipitation_monthly.csv", index_col="date", parse_dates=True)
    result = jaxcp.transition_test(rain.precip_mm, scale=12, n_resamples=199)
    codes = jaxcp.drought_states(jaxcp.spi(rain.precip_mm)).to_numpy() - 1
    assert result.statistic == pytest.approx(transition_distance(codes, 4, result.split, "d1"))
    assert result.fit.n.min() >= 360
    difference = result.details["before"] - result.details["after"]
    assert np.abs(difference.to_numpy()).sum() == pytest.approx(result.statistic)
    with pytest.warns(jaxcp.CalibrationWarning, match="rejects far too often"):
        published = jaxcp.transition_test(
            rain.precip_mm, scale=12, null="multinomial", n_resamples=199
        )
    assert published.critical_value() < result.critical_value() / 1.5
