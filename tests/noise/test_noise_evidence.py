"""The posteriors under the default noise, against sums over dense matrices."""

from itertools import combinations, product

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import norm

import jaxcp
from jaxcp import Model, Prior
from jaxcp.bayes.exact.evidence import series_evidence
from jaxcp.noise.kinds import kind_of, noise_prior
from jaxcp.noise.weighing import weigh_noises
from jaxcp.runtime import pad_rows

N, WIDTHS, SHARES = 36, (1, 5, 25), (0.8, 0.16, 0.04)
NILE = jaxcp.datasets.nile()


def series(columns=None, seed=0):
    rng = np.random.default_rng(seed)
    y = lfilter([1], [1, -0.4], rng.normal(size=(columns or 1, N))) + 1.5 * (np.arange(N) >= 20)
    y[:, [5, 6, 27]] = np.nan
    return y.T if columns else y[0]


class Dense:
    """Each noise's whitening matrix, from its covariance and then its fine structure."""

    def __init__(self, result):
        prepared = result.problem
        evidence, seen = series_evidence(prepared, result.prior), prepared.design.observed
        noises = weigh_noises(evidence.change(pad_rows(prepared.y))).noises
        x, row = prepared.sample.axis.position, np.flatnonzero(seen)
        apart = abs(x[seen] - x[seen, None]) / np.median(np.diff(x))
        self.whiteners, self.n, order = [], len(row), np.count_nonzero(noises.fine, axis=0)
        nearness = np.r_[0, 1 / np.maximum(np.diff(row), np.diag(apart, 1))]
        for j, scale in enumerate(noises.scale):
            terms = noises.share[:, j] * noises.phi[:, j] ** apart[..., None]
            root = np.linalg.cholesky(np.where(apart == 0, 1, terms.sum(axis=-1)))
            fine = np.eye(self.n)
            for lag, coefficient in enumerate(noises.fine[:, j], 1):
                fine -= coefficient * np.eye(self.n, k=-lag) * (row[:, None] - row == lag)
            self.whiteners.append(scale ** nearness[:, None] * fine @ np.linalg.inv(root))
        self.log_prior = noise_prior(evidence.rows).log_weights - order * np.log(64 * self.n) / 2
        self.rows = jax.tree.map(np.asarray, evidence.rows)
        self.y = (prepared.y.reshape(len(x), -1) * prepared.design.root[:, None])[seen]

    def change(self, split):
        effects = self.rows.effects
        if self.rows.anchor is not None:
            effects = effects - self.rows.root[:, None] * self.rows.anchor[split]
        return effects[: self.n] * (np.arange(self.n) >= split)[:, None]

    def log_joint(self, added=(), variances=(), root=1.0):
        """By noise. The innovations are multiplied by `root`."""
        whiteners, basis = np.array(self.whiteners) * root, self.rows.basis[: self.n]
        inverse = np.linalg.inv(whiteners)
        covariance = inverse @ inverse.mT + sum(
            g * z @ z.T for z, g in zip(added, variances, strict=True)
        )
        precision = np.linalg.inv(covariance)
        gram, cross = basis.T @ precision @ basis, basis.T @ precision @ self.y
        squares = self.y.T @ precision @ self.y - cross.mT @ np.linalg.solve(gram, cross)
        log_dets = [np.linalg.slogdet(a)[1] for a in (covariance, gram, squares)]
        freedom = self.n - basis.shape[1]
        return self.log_prior - (self.y.shape[1] * sum(log_dets[:2]) + freedom * log_dets[2]) / 2

    def with_changes(self, splits):
        """By noise, summed over the widths of the prior."""
        added, logs = [self.change(k) for k in splits], []
        for widths in product(range(3), repeat=len(splits)):
            g = [WIDTHS[i] ** 2 / (added[0].shape[1] * self.y.shape[1]) for i in widths]
            logs.append(self.log_joint(added, g) + np.log(np.take(SHARES, widths)).sum())
        return logsumexp(logs, axis=0)

    @property
    def splits(self):
        return np.flatnonzero(self.rows.log_prior > -np.inf)


UNEVEN = np.cumsum(np.random.default_rng(3).exponential(size=N))
WEIGHTS = 1.0 + np.arange(N) % 3
SMOOTH = lfilter([1], [1, -1.6, 0.7], np.random.default_rng(0).normal(size=N))
CASES = {
    "gaps": (series(), Model(), None),
    "smooth": (SMOOTH, Model(), None),
    "uneven and weighted": (series(), Model(weights=WEIGHTS), UNEVEN),
    "trend and season": (series(), Model(trend=1, period=3, changes="trend"), None),
    "hinge": (series(), Model(trend=1, continuous=True), None),
    "two responses": (series(2), Model(), None),
}


@pytest.mark.parametrize(
    "case", [*list(CASES)[:3], *(pytest.param(a, marks=pytest.mark.slow) for a in list(CASES)[3:])]
)
def test_one_change_matches_dense_matrices(case):
    y, model, x = CASES[case]
    result = jaxcp.posterior(y, model, x=x, prior=Prior(odds=3))
    dense = Dense(result)
    none = dense.log_joint()
    one = np.array([dense.with_changes([k]) for k in dense.splits]) - np.log(len(dense.splits))
    assert result.log_bayes_factor == pytest.approx(logsumexp(one) - logsumexp(none), abs=1e-7)
    places = np.exp(logsumexp(one, axis=1) - logsumexp(one))
    np.testing.assert_allclose(result.location_probs, places, atol=1e-8)
    either = np.logaddexp(none, np.log(3) + logsumexp(one, axis=0))
    kinds = np.bincount(kind_of(len(none)), np.exp(either - logsumexp(either)))
    np.testing.assert_allclose(result.noise[["short", "slow", "long"]], kinds, atol=1e-8)


@pytest.mark.slow
def test_a_change_of_variance_matches_dense_matrices():
    y = series()[:20] * np.where(np.arange(20) < 10, 1, 3)
    result = jaxcp.posterior(y, Model(changes=("level", "variance")))
    dense, ratios, logs = Dense(result), np.linspace(-9, 9, 37), []
    for k, (width, share), ratio in product(dense.splits, zip(WIDTHS, SHARES, strict=True), ratios):
        root = np.exp(np.where(np.arange(dense.n) < k, ratio, -ratio) / 4)[:, None]
        prior = share * norm.pdf(ratio, 0, 2**0.5 * width) * np.diff(ratios)[0] / len(dense.splits)
        logs.append(dense.log_joint([dense.change(k)], [width**2], root) + np.log(prior))
    factor = logsumexp(logs) - logsumexp(dense.log_joint())
    assert result.log_bayes_factor == pytest.approx(factor, abs=0.01)


@pytest.mark.slow
def test_two_changes_match_every_partition():
    y = series()[:22] + 2 * (np.arange(22) >= 11)
    result = jaxcp.posterior(y, max_changes=2, n_draws=2000)
    dense = Dense(result)
    pairs = [(a, b) for a, b in combinations(dense.splits, 2) if b - a >= 3]
    by_count = [dense.log_joint()]
    for partitions, prior in (([[k] for k in dense.splits], 2 / 3), (pairs, 1 / 3)):
        logs = [dense.with_changes(splits) for splits in partitions]
        by_count.append(logsumexp(logs, axis=0) + np.log(prior / len(partitions)))
    joint = np.exp(by_count - logsumexp(by_count))
    assert result.method == "gibbs"
    np.testing.assert_allclose(result.n_changes_probs, joint.sum(axis=1), atol=0.01)
    kinds = np.bincount(kind_of(joint.shape[1]), joint.sum(axis=0))
    np.testing.assert_allclose(result.noise, kinds, atol=0.03)


@pytest.mark.parametrize("model", [Model(), Model(errors="ar"), Model(errors="iid")], ids=repr)
def test_one_change_has_one_prior_whatever_max_changes_is(model):
    one = jaxcp.posterior(NILE, model)
    same = jaxcp.posterior(NILE, model, max_changes=2, prior=Prior(n_changes=[1, 0]))
    assert same.log_bayes_factor == pytest.approx(one.log_bayes_factor, abs=1e-8)
    np.testing.assert_allclose(same.location_probs, one.location_probs, atol=1e-8)


@pytest.mark.slow
def test_draws_follow_the_posterior_and_have_its_likelihood():
    result = jaxcp.posterior(series(), prior=Prior(odds=0.5), n_draws=1000)
    dense, data = Dense(result), result.to_arviz()
    draws = {name: a.values.reshape(4000, -1) for name, a in data.posterior.data_vars.items()}
    assert draws["n_changes"].mean() == pytest.approx(result.prob_change, abs=0.03)
    # The posterior mean of the step, by generalised least squares at each split, noise and width.
    sizes, logs = [], []
    for k, (width, share) in product(dense.splits, zip(WIDTHS, SHARES, strict=True)):
        white = np.array(dense.whiteners) @ np.c_[np.ones(dense.n), dense.change(k), dense.y]
        gram = white.mT @ white
        sizes.append(
            np.linalg.solve(gram[:, :2, :2] + np.diag([0, width**-2.0]), gram[:, :2, 2:])[:, 1, 0]
        )
        logs.append(dense.log_joint([dense.change(k)], [width**2]) + np.log(share))
    expected = result.problem.scale * np.sum(sizes * np.exp(logs - logsumexp(logs)))
    steps = np.diff(draws["coefficients"])[draws["n_changes"] == 1]
    assert steps.mean() == pytest.approx(expected, abs=4 * steps.std() / np.sqrt(len(steps)))
    # The first observation has no past, so its density is the marginal one.
    first = norm.logpdf(series()[0], draws["coefficients"][:, 0], draws["sigma"][:, 0])
    np.testing.assert_allclose(data.log_likelihood["y"].values[..., 0].ravel(), first)
    simulated = data.posterior_predictive["y"].values[..., 0].ravel()
    assert np.std(
        (simulated - draws["coefficients"][:, 0]) / draws["sigma"][:, 0]
    ) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_explain_weighs_a_trend_as_dense_matrices_do():
    y = series()
    dense = Dense(jaxcp.posterior(y))
    x = np.flatnonzero(~np.isnan(y))[:, None]
    slope = (x - x.mean()) / x.std()
    logs = [
        dense.log_joint([slope], [w**2]) + np.log(s) for w, s in zip(WIDTHS, SHARES, strict=True)
    ]
    found = jaxcp.explain(y, shapes=["constant", "trend"]).probabilities
    expected = logsumexp(logs) - logsumexp(dense.log_joint())
    assert np.log(found["trend"] / found["constant"]) == pytest.approx(expected, abs=1e-7)
