"""The models that a test can take."""

from dataclasses import replace

from jaxcp.data.model import Model, changes_variance


def refuse_variance(test: str, model: Model) -> None:
    """For a test of the mean alone."""
    if changes_variance(model):
        each = ' on each column, as screen(test="sic") does' * (test == "multivariate_test")
        raise ValueError(f"{test} cannot test a change in 'variance'; use sic_test{each}")


def level_model(test: str, model: Model, *, also: tuple[str, ...] = ()) -> Model:
    """For a test of the residuals' level: `model`, with what changes spelled out."""
    if model.continuous:
        raise ValueError(f"{test} cannot honour continuous=True; use fmax_test")
    if "variance" not in also:
        refuse_variance(test, model)
    allowed = ("level", *also) + (("trend",) if model.trend == 0 else ())
    for term in model.changes or ():
        if term not in allowed:
            raise ValueError(
                f"{test} cannot test a change in {term!r}: it removes the model's other terms and "
                "scans the level of what is left; for one series, use fmax_test or robbins_test"
            )
    return model if model.changes is not None else replace(model, changes=("level", *also))


def level_alone(test: str, model: Model) -> Model:
    """`level_model`, for a test that would pass over a trend's change in silence."""
    if model.trend and model.changes is None and not model.continuous:
        raise ValueError(
            f"{test} cannot test a change in 'trend'; pass changes='level' to remove the trend "
            "and scan the level, or for one series use fmax_test"
        )
    return level_model(test, model)
