"""Phase analysis, CART and ACE, on series padded as those with gaps are."""

from itertools import groupby

import jax
import numpy as np
import pytest
from kernels.oracles import arma

from jaxcp.kernels.search.ace import Smooth
from jaxcp.kernels.search.cart import Tree
from jaxcp.kernels.search.phase import Phases

N, PADDING = 80, 7


def series(seed):
    e = arma(N, [0.3], seed=seed) + np.repeat([0, 1, -0.5, 0.5], N // 4) * (seed % 3)
    return e - e.mean()


def check(selector, oracle):
    select, found = jax.jit(selector.select), set()
    for e in map(series, range(20)):
        splits = (np.flatnonzero(select(np.pad(e, (0, PADDING)), np.float64(N))) + 1).tolist()
        assert splits == oracle(e)
        found.add(tuple(splits))
    assert len(found) > 5


def phases(e, rule, limit):
    runs = [np.abs(list(run)) for _, run in groupby(e, key=lambda value: value > 0)]
    power, ends = [run.sum() for run in runs], np.cumsum([len(run) for run in runs]).tolist()
    while len(power) > 1:
        j = int(np.argmin(power))
        if {
            "retain": sum(power) - 2 * power[j] < limit * np.abs(e).sum(),
            "n_phases": len(power) <= limit,
            "mean_length": len(e) / len(power) >= limit,
        }[rule]:
            break
        merged = slice(max(j - 1, 0), j + 2)
        power[merged], ends[merged] = [sum(power[merged]) - 2 * power[j]], [ends[merged][-1]]
    return ends[:-1]


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "limit"), [("retain", 0.6), ("n_phases", 4), ("mean_length", 9)])
def test_phase_analysis(rule, limit):
    check(Phases(rule, limit), lambda e: phases(e, rule, limit))


def tree(e, rows, depth, leaf, penalty):
    """The least penalised sum of squares among prunings of the greedy tree, and its splits."""

    def scatter(part):
        return e[part].var() * len(part)

    if depth == 0 or len(rows) < 3 * leaf:
        return scatter(rows), []
    cut = min(
        range(leaf, len(rows) - leaf + 1), key=lambda k: sum(map(scatter, np.split(rows, [k])))
    )
    left, right = (tree(e, part, depth - 1, leaf, penalty) for part in np.split(rows, [cut]))
    cost = left[0] + right[0] + penalty
    if cost >= scatter(rows):
        return scatter(rows), []
    return cost, [*left[1], int(rows[cut - 1]) + 1, *right[1]]


@pytest.mark.slow
@pytest.mark.parametrize(("depth", "leaf", "price"), [(2, None, 0.01), (4, 3, 0.04), (3, 5, 0.0)])
def test_cart(depth, leaf, price):
    check(
        Tree(depth, leaf, price),
        lambda e: tree(e, np.arange(N), depth, leaf or N // 10, price * e @ e)[1],
    )


@pytest.mark.slow
def test_cart_with_cross_validation():
    row, select = np.arange(N), jax.jit(Tree(2, 12, None).select)

    def held_out_error(e, penalty):
        error = 0.0
        for held in (row % 10 == fold for fold in range(10)):
            leaves = np.searchsorted(tree(e, row[~held], 2, 12, 0.9 * penalty)[1], row, "right")
            for t in row[held]:
                error += (e[t] - e[~held & (leaves == leaves[t])].mean()) ** 2
        return round(error, 9)

    counts = set()
    for e in map(series, range(4)):
        penalty = min(e @ e * np.logspace(0, -3, 31), key=lambda p, e=e: held_out_error(e, p))
        splits = np.flatnonzero(select(np.pad(e, (0, PADDING)), np.float64(N))) + 1
        assert splits.tolist() == tree(e, row, 2, 12, penalty)[1]
        counts.add(len(splits))
    assert len(counts) > 1


def smooth(e, reach):
    row = np.arange(len(e))
    weights = np.maximum(reach - np.abs(row[:, None] - row), 0)
    return weights @ e / weights.sum(axis=1)


@pytest.mark.parametrize(("span", "reach"), [(0.2, 8), (0.55, 22)])
def test_ace(span, reach):
    def steepest(e):
        chosen = []
        for row in np.argsort(-np.abs(np.diff(smooth(e, reach)))):
            if all(abs(row + 1 - split) >= reach for split in chosen):
                chosen.append(int(row) + 1)
        return sorted(chosen[:3])

    found = jax.jit(Smooth(span, 3).smooth)(np.pad(series(1), (0, PADDING)), np.float64(N))
    np.testing.assert_allclose(found[:N], smooth(series(1), reach), atol=1e-10)
    check(Smooth(span, 3), steepest)
