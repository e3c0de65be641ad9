import numpy as np
import pytest
from kernels.oracles import f_statistic, noise, prepare, residuals, run, splits_of, sse, with_gaps

from jaxcp.kernels.statistics.fmax import make_fscan

N = 72
ROW = np.arange(N)
COVARIATES = noise(N, 2, seed=1) + np.array([5.0, -2.0])
UNEVEN = np.sort(np.random.default_rng(2).uniform(0, 50, N))
AXES = {
    "even": (ROW * 1.0, []),
    "gaps": (ROW * 1.0, [0, 9, 10, 11, 35, 36, 70]),
    "uneven": (UNEVEN, []),
    "tied": (np.round(UNEVEN / 1.5) ** 1.2, [20]),
}


def powers(x, degree):
    return np.vander((x - x.mean()) / x.std(), degree + 1, increasing=True)


def dummies():
    seasons = np.eye(4)[ROW % 4]
    return seasons[:, :3] - seasons[:, 3:]


def waves():
    return np.column_stack([f(np.pi * j * ROW / 6) for j in (1, 2) for f in (np.cos, np.sin)])


def known(x):
    return powers(x, 1) * (x > x[24])[:, None]


# The model's keywords, its columns besides the polynomial, and which of all its columns change.
MODELS = {
    "level": ({}, None, [0]),
    "line": ({"trend": 1}, None, [0, 1]),
    "cubic": ({"trend": 3, "min_size": 9}, None, [0, 1, 2, 3]),
    "level under a line": ({"trend": 1, "changes": "level"}, None, [0]),
    "covariates": ({"covariates": COVARIATES}, lambda x: COVARIATES, [0, 1, 2]),
    "one covariate": ({"covariates": COVARIATES, "changes": "x1"}, lambda x: COVARIATES, [2]),
    "hinge": ({"trend": 1, "continuous": True}, None, [1]),
    "quadratic hinge": ({"trend": 2, "continuous": True, "min_size": 7}, None, [1, 2]),
    "hinge and covariates": (
        {"trend": 1, "continuous": True, "covariates": COVARIATES, "min_size": 7},
        lambda x: COVARIATES,
        [1, 2, 3],
    ),
    "known": ({"trend": 1}, known, [0, 1]),
    "dummies": ({"trend": 1, "period": 4}, lambda x: dummies(), [0, 1, 2, 3, 4]),
    "season alone": ({"period": 4, "changes": "season"}, lambda x: dummies(), [1, 2, 3]),
    "harmonics": ({"period": 12, "harmonics": 2}, lambda x: waves(), [0, 1, 2, 3, 4]),
}
CASES = [
    (model, axis)
    for model in MODELS
    for axis in AXES
    if "period" not in MODELS[model][0] or axis in ("even", "gaps")
]


def build(model, axis):
    (options, others, changing), (x, gaps) = MODELS[model], AXES[axis]
    if model == "known":
        options = options | {"known_changes": [x[24]]}
    y = with_gaps(noise(N) + 0.05 * x + (ROW >= 40), gaps)
    fixed = powers(x, options.get("trend", 0))
    fixed = fixed if others is None else np.hstack([fixed, others(x)])

    def added(split):
        columns = fixed.copy()
        if options.get("continuous"):
            for j in range(1, options["trend"] + 1):
                columns[:, j] = (x - x[split - 1]) ** j
        return columns[:, changing] * (split <= ROW)[:, None]

    return y, fixed, added, prepare(y, x, **options)


@pytest.mark.parametrize(("model", "axis"), CASES)
def test_scan_equals_a_least_squares_fit_at_every_split(model, axis):
    y, fixed, added, (design, regression, e) = build(model, axis)
    curve = run(make_fscan(design, regression), "curve", e)[:, 0]
    splits, x = splits_of(design), AXES[axis][0]
    if model == "known":
        splits = splits[x[splits - 1] != x[24]]
    assert np.array_equal(np.flatnonzero(np.isfinite(curve)) + 1, splits)
    expected = [f_statistic(y, fixed, added(split)) for split in splits]
    np.testing.assert_allclose(curve[splits - 1], expected, rtol=1e-8)


@pytest.mark.parametrize("model", ["line", "quadratic hinge", "dummies", "one covariate"])
def test_peak_and_the_residuals_about_a_split(model):
    y, fixed, added, (design, regression, e) = build(model, "gaps")
    scan, seen, splits = make_fscan(design, regression), design.observed, splits_of(design)
    expected = [f_statistic(y, fixed, added(split)) for split in splits]
    value, split = run(scan, "peak", e)
    assert (value[0], split[0]) == (pytest.approx(max(expected)), splits[np.argmax(expected)])

    around = run(scan, "remove_change", np.repeat(e, len(splits), 1), splits.astype(np.int32))
    assert not around[~seen].any()
    for lane, split in enumerate(splits):
        direct = residuals(np.hstack([fixed, added(split)])[seen], y[seen])
        np.testing.assert_allclose(around[seen, lane], direct, atol=1e-8)


def test_a_long_quadratic_is_accurate_at_both_ends():
    n = 100_000
    y, x = noise(n) + np.linspace(0, 30, n) ** 2, np.arange(n, dtype=float)
    design, regression, e = prepare(y, trend=2)
    curve = run(make_fscan(design, regression), "curve", e)[:, 0]
    splits = splits_of(design)
    assert (splits[0], splits[-1]) == (4, n - 4)
    # When every term changes, the full fit is one well-conditioned fit to each side.
    e = residuals(powers(x, 2), y)
    for split in [4, 5, 100, n // 2, n // 2 + 1, n - 100, n - 5, n - 4]:
        full = sum(sse(powers(x[side], 2), e[side]) for side in (x < split, x >= split))
        assert curve[split - 1] == pytest.approx((e @ e - full) / 3 / (full / (n - 6)), rel=1e-6)
