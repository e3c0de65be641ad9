"""Changes of variance, counts, states and several changes, against enumeration."""

from functools import cache, partial
from itertools import combinations, pairwise
from unittest.mock import patch

import numpy as np
import pytest
from bayes import dense_reference as dense
from scipy import integrate, stats
from scipy.special import logsumexp, softmax

import jaxcp
from jaxcp import CalibrationWarning, Model, Prior, posterior
from jaxcp.bayes.exact import collapsed

RNG = np.random.default_rng(0)
SHORT = RNG.normal(size=16) * np.repeat([1, 0.4, 1], [5, 6, 5]) + np.repeat([0, 3, 0], [5, 6, 5])
SHORT[8] = np.nan


def assert_equals_enumeration(
    result, stretch, log_weights=0.0, location=None, atol=1e-9, single=None
):
    """`stretch(i, j)` is the log evidence of observations i..j - 1, at each shared parameter.

    Just one change has the evidence that the posterior `single` gives it, if there is one.
    """
    times = np.flatnonzero(result.problem.design.observed)
    n, least, most = len(times), result.problem.min_size, len(result.n_changes_probs) - 1
    stretch = cache(stretch)
    location = np.ones(n) if location is None else location[times]
    shares, joint = 1 / np.cumprod(np.arange(1, most + 1)), {}
    shares /= shares.sum()
    for count in range(most + 1):
        allowed = [
            cuts
            for cuts in combinations(range(1, n), count)
            if min(np.diff([0, *cuts, n])) >= least
        ]
        prior = np.array([np.prod([location[cut - 1] for cut in cuts]) for cuts in allowed])
        prior *= (result.prior.odds * shares[count - 1] if count else 1) / prior.sum()
        for cuts, weight in zip(allowed, prior, strict=True):
            evidence = sum(stretch(i, j) for i, j in pairwise([0, *cuts, n]))
            joint[cuts] = np.log(weight) + logsumexp(evidence + log_weights)
    if single is not None:
        one = joint[()] + np.log(result.prior.odds * shares[0]) + single.log_bayes_factor
        places = enumerate(np.log(single.location_probs), least)
        joint |= {(cut,): one + place for cut, place in places}
    total = logsumexp(list(joint.values()))
    probs = {cuts: np.exp(value - total) for cuts, value in joint.items()}
    counts = [sum(p for cuts, p in probs.items() if len(cuts) == c) for c in range(most + 1)]
    points = [sum(p for cuts, p in probs.items() if r in cuts) for r in range(least, n - least + 1)]
    np.testing.assert_allclose(result.n_changes_probs, counts, atol=atol)
    np.testing.assert_allclose(result.change_probs, points, atol=atol)
    factor = sum(counts[1:]) / counts[0] / result.prior.odds
    assert result.log_bayes_factor == pytest.approx(np.log(factor), abs=10 * atol)
    likeliest = 1 + np.argmax(counts[1:])
    best = max((cuts for cuts in probs if len(cuts) == likeliest), key=probs.get)
    if most == 1 or counts[0] < 0.5:
        assert result.splits == tuple(times[np.array(best) - 1] + 1)
    else:
        assert result.splits == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "effect_size"),
    [
        (Model(trend=1, changes="variance", errors="ar"), 1),
        (
            Model(
                trend=1, changes=("level", "variance"), weights=np.linspace(1, 4, 16), errors="ar"
            ),
            1,
        ),
        (Model(trend=1, changes=("level", "variance"), errors="iid"), 0.01),
    ],
    ids=["variance", "mean and variance under a trend, with weights", "a narrow prior"],
)
@pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
def test_one_change_of_variance(model, effect_size):
    result = posterior(SHORT, model, prior=Prior(effect_size))
    factors = dense.variance_change_factors(result.problem, effect_size)
    assert result.log_bayes_factor == pytest.approx(
        logsumexp(factors) - np.log(len(factors)), abs=1e-2
    )
    np.testing.assert_allclose(result.location_probs, softmax(factors), atol=1e-3)


@pytest.mark.slow
def test_regimes_with_their_own_variance():
    model = Model(changes=("level", "variance"), min_size=3, errors="ar")
    result = posterior(SHORT, model, max_changes=2)
    times, y, effects = dense.standard_residuals(result.problem)
    nodes, weights = dense.phi_grid(model, len(SHORT))

    def stretch(i, j):
        rows = times[i:j], y[i:j], effects[i:j]
        return np.array([dense.own_variance_marginal(*rows, phi) for phi in nodes])

    # The reference leaves out the allowance for rounding, which is tiny for unrounded data.
    assert_equals_enumeration(
        result, stretch, np.log(weights), atol=1e-3, single=posterior(SHORT, model)
    )


@pytest.mark.slow
def test_several_changes_of_the_mean():
    location = np.linspace(1, 3, len(SHORT))
    model, prior = Model(errors="ar"), Prior(odds=2, location_weights=location)
    result, single = (posterior(SHORT, model, max_changes=m, prior=prior) for m in (3, 1))
    location[7] = location[8]  # the weight of the gap passes to the observation before it
    times, y, effects = dense.standard_residuals(result.problem)
    nodes, weights = dense.phi_grid(model, len(SHORT))
    log_sigma = np.linspace(-4, 6, 201)

    def normal(values, shape):
        squares = values @ np.linalg.solve(shape, values) * np.exp(-2 * log_sigma)
        return -(squares + np.linalg.slogdet(shape)[1]) / 2 - len(values) * log_sigma

    def stretch(i, j):
        each = [
            [normal(y[i:j], shape) for shape in dense.regime_shapes(times[i:j], effects[i:j], phi)]
            for phi in nodes
        ]
        return logsumexp(each, b=dense.SHARES[None, :, None], axis=1)

    assert_equals_enumeration(result, stretch, np.log(weights)[:, None], location, 1e-4, single)


@pytest.mark.parametrize("max_changes", [1, 3])
def test_poisson_counts(max_changes):
    counts = np.array([1, 0, 2, 1, np.nan, 7, 9, 6, 8, 2, 1, 0, 3, 1])
    result = posterior(counts, family="poisson", max_changes=max_changes)
    seen = counts[~np.isnan(counts)]
    rate, centre = np.exp(np.linspace(-25, 5, 601)), np.exp(np.linspace(-10, 6, 161))
    prior = stats.gamma(2, scale=centre[:, None] / 2)

    def stretch(i, j):
        density = stats.poisson.pmf(seen[i:j, None], rate).prod(axis=0) * prior.pdf(rate)
        return np.log(integrate.trapezoid(density * rate, np.log(rate)))

    assert (result.method, result.errors) == ("exact", "independent")
    assert_equals_enumeration(result, stretch, atol=1e-4)


@pytest.mark.slow
def test_markov_chain_of_named_states():
    weather = [*"dddddwdd", None, *"dwswswsw"]
    result = posterior(weather, family="markov", max_changes=2)
    times = [t for t, state in enumerate(weather) if state]

    def stretch(i, j):
        """Predict each move from those before it, as a Pólya urn."""
        urn, total = {a: dict.fromkeys("dsw", 1) for a in "dsw"}, 0.0
        for t in times[i:j]:
            if t and weather[t - 1]:
                row = urn[weather[t - 1]]
                total += np.log(row[weather[t]] / sum(row.values()))
                row[weather[t]] += 1
        return total

    assert result.states == ("d", "s", "w")
    assert_equals_enumeration(result, stretch)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["auto", "ar"])
@pytest.mark.filterwarnings("ignore:the cap of max_changes")
def test_finds_a_step_up_and_back_and_no_change_in_noise(errors):
    posterior = partial(jaxcp.posterior, model=Model(errors=errors))
    noise = np.random.default_rng(1).normal(size=100)
    with patch.object(collapsed, "from_packed", wraps=collapsed.from_packed) as summary:
        result = posterior(noise + np.repeat([0, 5, 0], [30, 40, 30]), max_changes=3)
    assert result.splits == (30, 70)
    assert result.n_changes_probs.idxmax() == 2
    total = result.location_probs.sum()
    if errors == "auto":  # sampled, and a probability that its error puts over 1 is cut to 1
        total += np.maximum(summary.call_args.kwargs["location_probs"] - 1, 0).sum()
    assert total == pytest.approx(result.n_changes_probs @ np.arange(4) / result.prob_change)
    quiet = posterior(noise, max_changes=3)
    assert (quiet.splits, quiet.location) == ((), None)
    assert posterior(jaxcp.datasets.nile(), max_changes=3).locations == (1898,)


def test_rounding_is_not_taken_for_a_change_of_variance():
    model = Model(changes="variance")
    series = np.round(0.6 * np.random.default_rng(2).normal(size=(60, 100)))
    assert sum(posterior(y, model).prob_change > 0.9 for y in series) <= 3


def test_a_stuck_sensor_is_a_change_of_variance():
    y = np.round(np.random.default_rng(3).normal(size=100), 1)
    y[70:] = 0.0
    result = posterior(y, Model(changes="variance"))
    assert abs(result.split - 70) <= 3
    assert result.prob_change > 0.99


def test_counts_that_are_not_poisson_warn():
    rng = np.random.default_rng(4)
    with pytest.warns(CalibrationWarning, match="negative_binomial"):
        posterior(rng.negative_binomial(1, 0.1, size=100), family="poisson")
    with pytest.warns(CalibrationWarning, match="autocorrelation"):
        posterior(np.repeat(rng.poisson(10, size=25), 4), family="poisson")
