"""Adding any multiple of a term of the no-change model changes no p-value and no Bayes factor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels.oracles import arma

import jaxcp
from jaxcp import Model

N, FEW = 72, {"n_resamples": 99}
ROW, SEASON = np.arange(N), np.eye(3)[np.arange(N) % 3].T
pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")
seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
# A kind of model compiles once, so what is drawn is all that a program takes as data.
KINDS = {
    "a step": {"changes": "level"},
    "a hinge": {"trend": 1, "continuous": True, "changes": "trend"},
    "a broken line and a season": {"trend": 1, "period": 3},
}
cases = given(
    st.integers(0, 2**16),
    st.integers(12, N - 14),
    st.sets(st.integers(0, N - 1), max_size=8),
    st.lists(st.floats(-50, 50), min_size=8, max_size=8),
)


def pair(options, seed, known, gaps, multiples):
    """A model with a known change, weights and a covariate; a series; and that plus its terms."""
    rng = np.random.default_rng(seed)
    covariate, weights = rng.normal(size=N), rng.uniform(0.3, 3, N)
    model = Model(**{"weights": weights} | options, known_changes=[known], covariates=covariate)
    terms = [np.ones(N), known < ROW, covariate, *SEASON * bool(model.period)]
    terms += [a * model.trend for a in (ROW / N, np.maximum(ROW - known, 0) / N)]
    y = arma(N, [0.4], seed=seed) / np.sqrt(weights) + (ROW > 30)
    y[list(gaps)] = np.nan
    return model, y, y + np.dot(multiples, terms)


def assert_unmoved(answer, model, y, moved):
    assert answer(moved, model) == pytest.approx(answer(y, model), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "errors", ["iid", *(pytest.param(a, marks=pytest.mark.slow) for a in ("ar", "auto"))]
)
@pytest.mark.parametrize("kind", KINDS)
@seeded
@cases
def test_f_max_and_the_posterior(kind, errors, seed, known, gaps, multiples):
    def answer(y, model):
        test, belief = jaxcp.fmax_test(y, model, **FEW), jaxcp.posterior(y, model)
        return test.pvalue, test.statistic, test.split, belief.log_bayes_factor

    assert_unmoved(answer, *pair(KINDS[kind] | {"errors": errors}, seed, known, gaps, multiples))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["pettitt", "buishand", "welch", "sic", "mcusum", "robbins", "trend"]
)
@seeded
@cases
def test_the_other_tests(name, seed, known, gaps, multiples):
    own = {"sic": {"changes": None}, "trend": {"changes": None, "trend": 0, "weights": None}}
    options = {"trend": 1, "period": 3, "changes": "level", "errors": "ar"} | own.get(name, {})

    def answer(y, model):
        result = getattr(jaxcp, f"{name}_test")(y, model, **FEW)
        return result.pvalue, result.statistic

    assert_unmoved(answer, *pair(options, seed, known, gaps, multiples))


@seeded
@cases
def test_the_shapes(seed, known, gaps, multiples):
    def answer(y, model):
        shapes = ["constant", "trend", "step", "step on trend", "bend"]
        return jaxcp.explain(y, model, shapes=shapes).probabilities.tolist()

    assert_unmoved(answer, *pair({"errors": "iid"}, seed, known, gaps, multiples))
