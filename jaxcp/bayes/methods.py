"""Which method can solve a request, and the call to it."""

from dataclasses import replace
from typing import Any

from jaxcp.bayes.exact.collapsed import solve_coupled
from jaxcp.bayes.exact.evidence import solve_one_change
from jaxcp.bayes.exact.partition_sum import solve_partitions
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.request import Request, check_sampled
from jaxcp.data import checks
from jaxcp.runtime import attended

# Judgements of how long a quadratic sum is worth waiting for, in observations × changing terms.
_MOST_PARTITIONED, _MOST_PARTITIONED_WITH_AR = 5_000, 2_000
_MOST_TABLE_CELLS = 30_000_000
_SAMPLED = {"nuts": "NUTS", "importance": "importance sampling"}


def choose_method(request: Request, method: Any) -> str:
    """The method to use; refuses a request that the method asked for cannot solve."""
    checks.one_of("method", method, ("auto", "exact", "nuts", "importance"))
    if len(request.y) * len(request.states) ** 2 > _MOST_TABLE_CELLS:
        raise ValueError(
            f"{len(request.states)} states over {len(request.y)} rows need too much memory; "
            "group the states, or shorten the series"
        )
    obstacle = request.family.obstacle_to_exact(request)
    if request.max_changes > 1:
        _check_partitioned(request, f"method={method!r}" if method in _SAMPLED else obstacle)
        # Slow noise, too, ties the regimes together.
        weighs = method == "auto" and replace(request, method="gibbs").weighs_noises
        if not (request.prepared.design.coupled or weighs) or request.variance:
            return "exact"
        if method == "exact":
            raise ValueError(
                "there is no exact sum over partitions for regimes that join or share terms; "
                "use method='auto', which samples them"
            )
        return "gibbs"
    if method == "exact" and obstacle:
        raise ValueError(f"there is no exact posterior for {obstacle}; use method='nuts'")
    if method == "auto" and obstacle:
        method = "importance" if request.family.parametric else "nuts"
    if method in _SAMPLED:
        check_sampled(request, _SAMPLED[method])
        return method
    return "exact"


@attended
def solve(request: Request) -> GridPosterior:
    """The posterior by the request's method."""
    if request.method == "nuts":
        from jaxcp.bayes.sampled.nuts import solve_by_nuts  # numpyro is slow to import

        return solve_by_nuts(request)
    if request.method == "importance":
        from jaxcp.bayes.sampled.importance import solve_by_importance

        return solve_by_importance(request)
    if request.method == "gibbs":
        return solve_coupled(request)
    if request.max_changes == 1 and request.family.least_squares:
        return solve_one_change(request)
    return solve_partitions(request)


def check_room_for_changes(request: Request) -> None:
    """Refuse more changes than the series can hold."""
    n, least = request.prepared.sample.count, request.prepared.min_size
    if request.max_changes > (room := n // least - 1):
        raise ValueError(
            f"max_changes={request.max_changes} is too many: {n} observations with "
            f"min_size={least} have room for {room}"
        )


def _check_partitioned(request: Request, obstacle: str | None) -> None:
    prepared, design = request.prepared, request.prepared.design
    if len(prepared.sample.names) > 1:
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
