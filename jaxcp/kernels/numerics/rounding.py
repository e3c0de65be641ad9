"""The variance that rounding or a limit hides, so that a run of equal values is not noiseless."""

from jaxcp.kernels.numerics.design import AnyArray

# The `piled_share` from which a series counts as cut off at a limit.
LEAST_PILE = 0.1


def rounding_variance(y: AnyArray, e: AnyArray, observed: AnyArray, *, added: bool) -> AnyArray:
    """d² / 12, where the resolution d is the least distance between distinct observed values.

    `e` holds the residuals of y. That d can be far too large, and the guard against it depends on
    whether the result is `added` to every squared innovation, as in a posterior, or is only a
    floor under a variance, as in a test. Either guard would change the other side's answers.
    """
    xp = observed.__array_namespace__()

    def steps_of(a: AnyArray) -> AnyArray:
        return xp.diff(xp.sort(xp.where(observed, a, a[observed.argmax()])))

    def least(distances: AnyArray, otherwise: AnyArray) -> AnyArray:
        return xp.where(distances > negligible, distances, otherwise).min()

    steps = steps_of(y)
    negligible = 1e-6 if added else 1e-9 * steps.max()
    resolution = least(steps, steps.max())
    if added:
        # A noise-free step has the step for its resolution, but hardly moves from row to row.
        moves = xp.where(observed[1:] & observed[:-1], xp.diff(e), 0)
        most = moves @ moves / (8 * (observed.sum(dtype=e.dtype) - 1))
        return xp.minimum(resolution**2 / 12, most)
    # A steep trend keeps values far apart however fine their resolution. So where no value
    # repeats, d is no more than the distances between those distances, or residuals, suggest.
    finer = xp.maximum(least(xp.diff(xp.sort(steps)), resolution), least(steps_of(e), resolution))
    repeats = (steps > negligible).sum() < observed.sum() - 1
    return xp.where(repeats, resolution, xp.minimum(resolution, finer)) ** 2 / 12


def piled_share(y: AnyArray, observed: AnyArray) -> AnyArray:
    """The share of observations that repeat the lowest or the highest value, as at a limit.

    About its square of the variance is hidden in the pile, as it is for a censored normal.
    """
    xp = observed.__array_namespace__()
    y = xp.where(observed, y, y[observed.argmax()])
    low, high = ((observed & (y == end)).sum(dtype=y.dtype) for end in (y.min(), y.max()))
    return (xp.maximum(low, high) - 1) / observed.sum(dtype=y.dtype)
