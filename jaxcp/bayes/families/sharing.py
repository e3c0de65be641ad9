"""Which of a family's parameters change, by the arguments `shared` and the model's `changes`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxcp.bayes.families.base import Family
from jaxcp.data import checks
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries

LOCATION = "location"


def shared_names(shared: Any, names: Sequence[str]) -> tuple[str, ...]:
    """The argument `shared`, which must leave one of the parameters to change."""
    if not isinstance(shared, str | list | tuple | set | frozenset):
        raise TypeError(
            f"shared must be names of parameters, such as ({names[-1]!r},); got {shared!r}"
        )
    given = [
        checks.one_of("shared", a, names) for a in ([shared] if isinstance(shared, str) else shared)
    ]
    if set(given) == set(names):
        raise ValueError("shared names every parameter, so nothing could change")
    return tuple(name for name in names if name in given)


def with_shared(family: Family, model: Model, shared: Any) -> tuple[Family, Model]:
    """The family with its further parameters marked, and the model of its location.

    The first of those parameters is the spread, which `changes` knows as "variance".
    """
    if (law := family.distribution) is None:
        raise ValueError(f"family={family.name!r} has no parameters to share or to test by name")
    names = [one.name for one in law.further]
    common = law.shared if shared is None else shared_names(shared, [LOCATION, *names])
    changing = [name not in common for name in names]
    if changes_variance(model) and not names:
        raise ValueError(f"family={family.name!r} has no 'variance' to change, as its mean sets it")
    if changes_variance(model) and shared is not None and not changing[0]:
        raise ValueError(f"changes names 'variance', but shared has {names[0]!r}")
    if model.changes is not None and names:
        changing[0] = changes_variance(model)
    if LOCATION in common:
        if model.continuous or set(model.changes or ()) - {"variance"}:
            raise ValueError(
                f"shared has {LOCATION!r}, but the model names terms of it that change"
            )
        model = replace(model, changes=("variance",))
    return replace(family, changing=tuple(changing)), model


def shared_by(prepared: PreparedSeries) -> tuple[str, ...] | None:
    """What the regimes of a series have in common, if it is marked with a family."""
    if (family := prepared.family) is None:
        return None
    further = [one.name for one in family.distribution.further if one.name not in family.moving]
    return (LOCATION,) * (not prepared.design.changing) + tuple(further)
