"""The filter for a station against its neighbours, beside dense matrices."""

from itertools import combinations

import numpy as np
import pytest
from scipy.special import softmax

from jaxcp.kernels.network.filtering import VAGUE, Contrast, Jump, Slow
from jaxcp.kernels.network.gibbs import draw_sizes, redraw_breaks
from jaxcp.kernels.network.scan import running_peaks
from jaxcp.kernels.numerics.loops import whole
from jaxcp.runtime import program

N, SLOW = 14, Slow(np.float64(0.8), np.float64(0.3))
ROW = np.arange(N)
TERMS = np.c_[np.cos(ROW * np.pi / 3), np.sin(ROW * np.pi / 3), np.ones(N)]
JUMP = Jump(np.array([0, 0, 0.4]), np.array([0.2, 0.2, 2.0]))
PRECISION = np.where(ROW == 4, 0, np.random.default_rng(0).uniform(1, 4, N))
VALUES = np.random.default_rng(1).normal(0, 0.6, N) + 1.5 * (ROW >= 8) + 3
SEEN = PRECISION > 0


def contrast(lanes):
    return Contrast(np.tile(VALUES[:, None], lanes), PRECISION, TERMS[:, :2], SLOW, whole(N))


def dense(breaks, free=()):
    """The steps' columns, prior means and prior variances; and the noise's covariance."""
    priors = {row: (np.zeros(3), np.full(3, VAGUE)) for row in (0, *free)}
    priors |= dict.fromkeys(breaks, JUMP)
    columns = np.hstack([TERMS * (row <= ROW)[:, None] for row in priors])[SEEN]
    slow = SLOW.variance * SLOW.phi ** np.abs(ROW[:, None] - ROW)
    noise = slow[SEEN][:, SEEN] + np.diag(1 / PRECISION[SEEN])
    return columns, *np.hstack(list(priors.values())), noise


def log_evidence(breaks, free=()):
    columns, mean, variance, noise = dense(breaks, free)
    covariance = columns * variance @ columns.T + noise
    left = VALUES[SEEN] - columns @ mean
    return -(left @ np.linalg.solve(covariance, left) + np.linalg.slogdet(covariance)[1]) / 2


def test_the_scan_has_the_bayes_factor_of_each_stretch():
    peaks = program(running_peaks)(contrast(1), ROW == 9, JUMP)[:, 0]
    factors = [
        log_evidence([row], [9]) - log_evidence([], [9]) if row not in (0, 9) else 0 for row in ROW
    ]
    factors = np.where(SEEN, factors, -np.inf)
    np.testing.assert_allclose(peaks[:9], np.maximum.accumulate(factors[:9]), atol=1e-4)
    np.testing.assert_allclose(peaks[10:], np.maximum.accumulate(factors[10:]), atol=1e-4)


def test_redrawing_windows_leaves_the_posterior_of_the_breaks():
    lanes, rng, odds = 2000, np.random.default_rng(2), 0.15
    allowed = [2, 3, 6, 7, 8, 9, 12]
    sets = [own for count in range(len(allowed) + 1) for own in combinations(allowed, count)]
    exact = softmax([log_evidence(own) + len(own) * np.log(odds) for own in sets])
    exact = exact @ [np.isin(ROW, own) for own in sets]
    jumps = Jump(*(np.tile(a[None, :, None], (N, 1, lanes)) for a in JUMP))
    prior = np.c_[np.zeros(N), np.where(np.isin(ROW, allowed), np.log(odds), -np.inf)][..., None]
    broken, redraw = np.zeros((N, lanes), bool), program(redraw_breaks)
    for _ in range(40):
        appeal, starts = prior + rng.gumbel(size=(N, 2, lanes)), (rng.random(N) < 0.3) | (ROW == 0)
        broken = redraw(contrast(lanes), broken, jumps, appeal, starts)
    assert np.all(np.abs(broken.mean(axis=1) - exact) <= 4 * np.sqrt(exact * (1 - exact) / lanes))


def test_sizes_are_drawn_from_their_posterior():
    """The draw is linear in the normal numbers, so unit vectors give its mean and covariance."""
    breaks, count = [3, 8], N * 5
    normal = np.c_[np.zeros(count), np.eye(count)].reshape(N, 5, -1)
    at = np.isin(ROW, breaks)[:, None, None]
    jumps = Jump(*(at * a[None, :, None] * np.ones(count + 1) for a in JUMP))
    drawn = program(draw_sizes)(contrast(count + 1), jumps, normal)
    assert not np.delete(drawn, [0, *breaks], axis=0).any()
    drawn = drawn[[0, *breaks]].reshape(9, -1)
    columns, mean, variance, noise = dense(breaks)
    weighted = np.linalg.solve(noise, columns).T
    covariance = np.linalg.inv(weighted @ columns + np.diag(1 / variance))
    expected = covariance @ (weighted @ VALUES[SEEN] + mean / variance)
    assert drawn[:, 0] == pytest.approx(expected, abs=1e-6)
    root = drawn[:, 1:] - drawn[:, :1]
    assert root @ root.T == pytest.approx(covariance, abs=1e-5)
