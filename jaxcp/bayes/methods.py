"""Which method can solve a request, and at what size."""

from typing import Any

from jaxcp.bayes.request import Request
from jaxcp.data import checks

# Observations × width, where the width is 1 for a level and grows with what changes.
_MOST_PARTITIONED = 5_000
_MOST_PARTITIONED_WITH_AR = 2_000
_MOST_TABLE_CELLS = 30_000_000
_MOST_SAMPLED = 20_000
_MOST_SAMPLED_FOR_A_HINGE = 500
_MOST_SAMPLED_PARAMETERS = 200


def choose_method(request: Request, method: Any) -> str:
    """The method to use; refuses a request that the method asked for cannot solve."""
    checks.one_of("method", method, ("auto", "exact", "nuts"))
    if len(request.y) * len(request.states) ** 2 > _MOST_TABLE_CELLS:
        raise ValueError(
            f"{len(request.states)} states over {len(request.y)} rows need too much memory; "
            "group the states, or shorten the series"
        )
    obstacle = _obstacle_to_exact(request)
    if request.max_changes > 1:
        _check_partitioned(request, "method='nuts'" if method == "nuts" else obstacle)
        if not request.prepared.design.coupled or request.variance:
            return "exact"
        if method == "exact":
            raise ValueError(
                "there is no exact sum over partitions for regimes that join or share terms; "
                "use method='auto', which samples them"
            )
        return "gibbs"
    if method == "exact" and obstacle:
        raise ValueError(f"there is no exact posterior for {obstacle}; use method='nuts'")
    if method == "nuts" or obstacle:
        check_sampled(request)
        return "nuts"
    return "exact"


def check_sampled(request: Request) -> None:
    """Refuse a request too large for NUTS."""
    design, n = request.prepared.design, request.prepared.sample.count
    d, s = request.responses, request.states
    most = _MOST_SAMPLED_FOR_A_HINGE if design.continuous else _MOST_SAMPLED
    remedy = (
        "aggregate the series, or use family='normal' with errors='ar' or 'iid', which is exact"
        if _obstacle_to_exact(request)
        else "use method='exact'"
    )
    if n > most:
        kind = " with continuous=True, whose cost is quadratic" if design.continuous else ""
        raise ValueError(f"NUTS takes at most {most} observations{kind}, and y has {n}; {remedy}")
    size = (len(design.terms) + len(design.changing)) * d + d * (d + 1) // 2 + request.order
    size = 2 * len(s) * (len(s) - 1) if s else size
    if size > _MOST_SAMPLED_PARAMETERS:
        raise ValueError(
            f"NUTS takes at most {_MOST_SAMPLED_PARAMETERS} parameters, and this model has "
            f"{size}; {remedy}"
        )


def check_room_for_changes(request: Request) -> None:
    """Refuse more changes than the series can hold."""
    n, least = request.prepared.sample.count, request.prepared.min_size
    if request.max_changes > (room := n // least - 1):
        raise ValueError(
            f"max_changes={request.max_changes} is too many: {n} observations with "
            f"min_size={least} have room for {room}"
        )


def _obstacle_to_exact(request: Request) -> str | None:
    errors = request.prepared.model.errors
    if request.family in ("student_t", "negative_binomial"):
        return f"family={request.family!r}"
    if request.family == "poisson" and len(request.prepared.columns) > 1:
        return "family='poisson' with a trend, season, covariates or known_changes"
    if request.family == "poisson" and request.order:
        return f"family='poisson' with errors={errors!r} (only with errors='iid')"
    return f"errors={errors}" if request.order > 1 else None


def _check_partitioned(request: Request, obstacle: str | None) -> None:
    prepared, design = request.prepared, request.prepared.design
    if request.responses > 1:
        obstacle = "a multivariate y"
    elif prepared.model.known_changes and request.variance:
        obstacle = "known_changes with a change of 'variance'"
    if obstacle:
        raise ValueError(
            f"max_changes={request.max_changes} has no posterior "
            f"for {obstacle}; use max_changes=1, or jaxcp.segment"
        )
    check_room_for_changes(request)
    n = prepared.sample.count
    width = max(1, len(design.changing), len(request.states) // 2)
    most = (_MOST_PARTITIONED_WITH_AR if request.order else _MOST_PARTITIONED) // width
    if n > most:
        raise ValueError(
            f"max_changes={request.max_changes} is slow in a long series, and for this "
            f"model takes at most {most} observations, but y has {n}; use max_changes=1, "
            "jaxcp.segment, or aggregate the series"
        )
