from dataclasses import replace

import numpy as np
import pytest
from kernels.oracles import modified_cusum, noise, prepare, residuals, run, splits_of, with_gaps

from jaxcp.kernels.statistics.mcusum import make_cusum_scan

N, LANES = 33, 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_changes", "min_size", "gaps", "given"),
    [
        (1, 1, [], None),
        (3, 1, [], None),
        (3, 4, [0, 7, 8, 32], None),
        (4, 1, [7], [3, 4, 15, 22, 30]),
        (2, 1, [], [12]),
    ],
)
def test_the_search_equals_every_combination(max_changes, min_size, gaps, given):
    y = with_gaps(noise(N, LANES), gaps)
    design, regression, e = prepare(y, min_size=min_size)
    if given:
        design = replace(design, admissible=np.isin(np.arange(1, N), given))
    e, candidates = e[..., 0], splits_of(design).tolist()
    scan = make_cusum_scan(design, regression, max_changes)
    (value, splits), curve = run(scan, "peak", e), run(scan, "curve", e)
    located = run(scan, "locate", e, curve)
    for lane in range(LANES):
        every = modified_cusum(y[:, lane], candidates, max_changes, min_size)
        found = tuple(splits[splits[:, lane] > 0, lane])
        assert value[lane] == pytest.approx(max(every.values()), rel=1e-10) == every[found]
        assert sorted(located[:, lane]) == sorted(splits[:, lane])
        through = [max(m for ks, m in every.items() if k in ks) for k in candidates]
        np.testing.assert_allclose(curve[np.array(candidates) - 1, lane], through, rtol=1e-10)
    np.testing.assert_allclose(run(scan, "largest", e), value, rtol=1e-10)


def test_the_strongest_change_comes_first():
    y = 0.01 * noise(N) + np.repeat([1.0, 0.0, 6.0], 11)
    design, regression, e = prepare(y)
    design = replace(design, admissible=np.isin(np.arange(1, N), [11, 22]))
    scan = make_cusum_scan(design, regression, 3)
    assert run(scan, "locate", e, e)[:, 0].tolist() == [22, 11, 0]


def test_the_residuals_about_a_partition():
    y, row = with_gaps(noise(N), [7, 8]), np.arange(N)
    design, regression, e = prepare(y, trend=1)
    splits = np.array([[5, 20], [6, 0], [25, 0]], np.int32)
    around = run(
        make_cusum_scan(design, regression, 3), "remove_change", np.repeat(e, 2, 1), splits
    )
    for lane, seen in enumerate([design.observed] * 2):
        columns = np.column_stack([row**0, row, row[:, None] >= splits[:, lane]])
        np.testing.assert_allclose(around[seen, lane], residuals(columns[seen], y[seen]), atol=1e-9)
