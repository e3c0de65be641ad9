"""Several changes in regimes that join or share terms, against every partition."""

from itertools import combinations, product
from math import factorial

import numpy as np
import pytest
from bayes import dense_reference as dense
from scipy.special import logsumexp, softmax

import jaxcp
from jaxcp import CalibrationWarning, Model, Prior, posterior
from jaxcp.bayes.exact.conditional import make_coupled_model
from jaxcp.bayes.exact.tabulated import TabulatedModel, tabulated
from jaxcp.bayes.request import read_request
from jaxcp.kernels.search.insertion import UNUSED
from jaxcp.runtime import program

T = np.arange(17.0)
NOISE = np.random.default_rng(0).normal(size=17)
MOST = 3
pytestmark = pytest.mark.filterwarnings("ignore:the cap of max_changes")


def enumerate_partitions(prepared):
    """The probability of each partition, as grid splits, under the default prior."""
    design = prepared.design
    times = np.flatnonzero(design.observed)
    root, n = design.root[times], len(times)
    columns, y = design.columns[times], prepared.y[times, None]
    changing = columns[:, list(design.changing)]
    centred = root[:, None] * (changing - design.continuous * np.average(changing, 0, root**2))
    prior = np.linalg.inv(centred.T @ centred / n) / changing.shape[1]
    nodes, weights = dense.phi_grid(prepared.model, len(prepared.y))
    noise = np.array([dense.correlations(phi, times) for phi in nodes]) / np.outer(root, root)
    joint = {}
    for count in range(MOST + 1):
        every = combinations(range(1, n), count)
        allowed = [cuts for cuts in every if min(np.diff([0, *cuts, n])) >= prepared.min_size]
        share = (
            1 / factorial(count) / sum(1 / factorial(m + 1) for m in range(MOST)) if count else 1
        )
        for cuts in allowed:
            added = [
                (np.arange(n) >= k)[:, None] * (changing - design.continuous * changing[k - 1])
                for k in cuts
            ]
            terms = []
            for widths in map(list, product(range(3), repeat=count)):
                signal = sum(
                    w**2 * a @ prior @ a.T for w, a in zip(dense.WIDTHS[widths], added, strict=True)
                )
                each = dense.flat_marginal(y, columns, noise + signal)
                terms.append(logsumexp(each, b=weights * dense.SHARES[widths].prod()))
            joint[tuple(times[np.array(cuts, int) - 1] + 1)] = logsumexp(terms) + np.log(
                share / len(allowed)
            )
    return dict(zip(joint, softmax(list(joint.values())), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "model"),
    [
        (
            np.interp(T, [0, 5, 11, 16], [0, 9, 7, -6]),
            Model(trend=1, continuous=True, weights=1 + T % 2, errors="ar"),
        ),
        (T + 4 * (T > 4) - 3 * (T > 11), Model(trend=1, changes="level", errors="iid")),
        (3 * (T > 8) + 4 * (T > 12), Model(known_changes=8, errors="iid")),
    ],
    ids=["knots, with AR errors and weights", "steps under a trend", "a known change"],
)
def test_the_chains_agree_with_enumeration(mean, model):
    y = np.where(T == 7, np.nan, mean + NOISE)
    result = posterior(y, model, max_changes=MOST)
    exact = enumerate_partitions(result.problem)
    counts = [sum(p for splits, p in exact.items() if len(splits) == m) for m in range(MOST + 1)]
    places = np.array(
        [sum(p for s, p in exact.items() if k + 1 in s) for k in result.change_probs.index]
    )
    assert result.method == "gibbs" and max(counts) < 0.95
    assert np.abs(result.n_changes_probs - counts).sum() / 2 < 0.03
    assert np.abs(result.change_probs - places).sum() / 2 < 0.03
    given = {splits: p for splits, p in exact.items() if len(splits) == len(result.splits)}
    assert given[result.splits] > max(given.values()) / 2


@pytest.mark.slow
def test_knots_and_their_draws():
    t = np.arange(100)
    y = np.interp(t, [0, 30, 70, 99], [0, 15, 15, 0]) + 0.3 * np.random.default_rng(0).normal(
        size=100
    )
    result = posterior(y, Model(trend=1, continuous=True), max_changes=MOST, n_draws=100)
    assert result.locations == pytest.approx((30, 70), abs=1)
    assert ((result.changes["first"] <= [30, 70]) & (result.changes["last"] >= [30, 70])).all()
    data = result.to_arviz()
    two = data.posterior["n_changes"] == 2
    draws = {
        name: data.posterior[name].where(two).mean(("chain", "draw"))
        for name in ("coefficients", "sigma")
    }
    np.testing.assert_allclose(
        draws["coefficients"].sel(term="slope")[:3], [0.5, 0, -15 / 29], atol=0.02
    )
    np.testing.assert_allclose(draws["sigma"], 0.3, rtol=0.15)
    predicted = data.posterior_predictive["y"].mean(("chain", "draw"))
    assert np.std(predicted - y) == pytest.approx(0.3, rel=0.15)
    with pytest.raises(ValueError, match="no exact sum"):
        posterior(y, Model(trend=1, continuous=True), max_changes=2, method="exact")


@pytest.mark.slow
def test_each_change_has_an_interval_of_its_own():
    y = np.random.default_rng(0).normal(size=100) + np.repeat([0, 6, 0, 0], 25)
    result = posterior(y, Model(errors="ar"), max_changes=MOST)
    assert result.changes.to_numpy().tolist() == [[25, 24, 24, 24], [50, 49, 49, 49]]
    assert "1    24   24  24 " in repr(result)
    nile = posterior(jaxcp.datasets.nile())
    assert tuple(nile.changes.loc[0, ["first", "last"]]) == nile.credible_interval()


@pytest.mark.slow
def test_the_prior_on_the_count():
    y = np.random.default_rng(1).normal(size=60) + np.repeat([0, 3], 30)
    default, flat = (posterior(y, max_changes=3, prior=p) for p in (None, Prior(n_changes=[1] * 5)))
    ratios = (flat.n_changes_probs / default.n_changes_probs)[1:]
    np.testing.assert_allclose(ratios / ratios[1], [1, 2, 6], rtol=1e-3)
    for weights, cause in (
        ([1, 1], "has 2 weights"),
        ([0, 0, 0, 1], "zero for each"),
        ([-1], "negative"),
    ):
        with pytest.raises(ValueError, match=cause):
            posterior(y, max_changes=3, prior=Prior(n_changes=weights))
    with pytest.warns(CalibrationWarning, match="cap of max_changes=3"):
        posterior(y + 9 * (np.arange(60) // 12 % 2), max_changes=3)


@pytest.mark.slow
def test_global_temperature_bends_about_1970(real_data):
    y = real_data("agency/hadcrut5.csv", index_col=0).iloc[:, 0]
    joined = Model(trend=1, continuous=True)
    assert jaxcp.segment(y, joined, n_changes=3).locations == (1912, 1942, 1968)
    for result in (jaxcp.segment(y, joined), posterior(y, joined, max_changes=4, n_draws=100)):
        assert any(1960 <= year <= 1980 for year in result.locations)
    assert jaxcp.segment(y, Model(trend=1)).n_changes > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [Model(trend=1, continuous=True), Model(trend=1, changes="trend", period=4, errors="ar")],
)
def test_a_table_gives_the_evidence_that_filtering_does(model):
    y = np.where(np.arange(17) == 4, np.nan, NOISE + abs(T - 9))
    request = read_request(y, model, None, "normal", None, None, None, None)
    filtered = make_coupled_model(request)
    table = tabulated(filtered, MOST)
    assert isinstance(table, TabulatedModel)
    state = np.array([9, UNUSED, 5]), np.array([1, 0, 2])
    expected, found = (program(type(a).one_more)(a, *state) for a in (filtered, table))
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-4)
