"""Which method can solve a task, and at what size."""

from typing import Any

from jaxcp.bayes.task import Task
from jaxcp.data import checks

# Observations × width, where the width is 1 for a level and grows with what changes.
_MOST_PARTITIONED = 5_000
_MOST_PARTITIONED_WITH_AR = 2_000
_MOST_TABLE_CELLS = 30_000_000
_MOST_SAMPLED = 20_000
_MOST_SAMPLED_FOR_A_HINGE = 500
_MOST_SAMPLED_PARAMETERS = 200


def choose_method(task: Task, method: Any) -> str:
    """The method to use; refuses a task that the method asked for cannot solve."""
    checks.one_of("method", method, ("auto", "exact", "nuts"))
    if len(task.y) * len(task.states) ** 2 > _MOST_TABLE_CELLS:
        raise ValueError(
            f"{len(task.states)} states over {len(task.y)} rows need too much memory; "
            "group the states, or shorten the series"
        )
    obstacle = _obstacle_to_exact(task)
    if task.max_changes > 1:
        _check_partitioned(task, "method='nuts'" if method == "nuts" else obstacle)
        return "exact"
    if method == "exact" and obstacle:
        raise ValueError(f"there is no exact posterior for {obstacle}; use method='nuts'")
    if method == "nuts" or obstacle:
        check_sampled(task)
        return "nuts"
    return "exact"


def check_sampled(task: Task) -> None:
    """Refuse a task too large for NUTS."""
    design, n, d, s = task.problem.design, task.problem.sample.count, task.responses, task.states
    most = _MOST_SAMPLED_FOR_A_HINGE if design.continuous else _MOST_SAMPLED
    remedy = (
        "aggregate the series, or use family='normal' with errors='ar' or 'iid', which is exact"
        if _obstacle_to_exact(task)
        else "use method='exact'"
    )
    if n > most:
        kind = " with continuous=True, whose cost is quadratic" if design.continuous else ""
        raise ValueError(f"NUTS takes at most {most} observations{kind}, and y has {n}; {remedy}")
    size = (len(design.terms) + len(design.changing)) * d + d * (d + 1) // 2 + task.order
    size = 2 * len(s) * (len(s) - 1) if s else size
    if size > _MOST_SAMPLED_PARAMETERS:
        raise ValueError(
            f"NUTS takes at most {_MOST_SAMPLED_PARAMETERS} parameters, and this model has "
            f"{size}; {remedy}"
        )


def _obstacle_to_exact(task: Task) -> str | None:
    errors = task.problem.model.errors
    if task.family in ("student_t", "negative_binomial"):
        return f"family={task.family!r}"
    if task.family == "poisson" and len(task.problem.columns) > 1:
        return "family='poisson' with a trend, season, covariates or known_changes"
    if task.family == "poisson" and task.order:
        return f"family='poisson' with errors={errors!r} (only with errors='iid')"
    return f"errors={errors}" if task.order > 1 else None


def _check_partitioned(task: Task, obstacle: str | None) -> None:
    problem, design = task.problem, task.problem.design
    if task.responses > 1:
        obstacle = "a multivariate y"
    elif design.continuous:
        obstacle = "continuous=True"
    elif problem.model.known_changes:
        obstacle = "known_changes"
    elif len(design.changing) < len(design.terms) and not task.variance:
        obstacle = f"changes={problem.model.changes}, which leaves terms that regimes share"
    if obstacle:
        raise ValueError(
            f"max_changes={task.max_changes} needs an exact sum over partitions, and there is "
            f"none for {obstacle}; use max_changes=1, or jaxcp.segment"
        )
    n = problem.sample.count
    if task.max_changes > (room := n // problem.min_size - 1):
        raise ValueError(
            f"max_changes={task.max_changes} is too many: {n} observations with "
            f"min_size={problem.min_size} have room for {room}"
        )
    width = max(1, len(design.changing), len(task.states) // 2)
    most = (_MOST_PARTITIONED_WITH_AR if task.order else _MOST_PARTITIONED) // width
    if n > most:
        raise ValueError(
            f"max_changes={task.max_changes} costs time quadratic in the length, and for this "
            f"model takes at most {most} observations, but y has {n}; use max_changes=1, "
            "jaxcp.segment(method='binary'), or aggregate the series"
        )
