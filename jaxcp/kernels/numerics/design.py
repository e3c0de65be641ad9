"""A model as arrays: all that a kernel knows about a series besides its values."""

from dataclasses import replace
from typing import Any

import jax

from jaxcp.kernels.numerics.loops import Timeline, widen
from jaxcp.kernels.numerics.trees import pytree, static

# Work that depends on the design alone is written once for both array libraries. One call runs it
# in NumPy, with nothing to compile; power studies and screens trace it, for a design per series.
AnyArray = Any
# The fields of a design that have a value for each row, or are None.
BY_ROW = ("precision", "elapsed", "censored", "exposure")


def is_traced(tree: Any) -> bool:
    """Whether `tree` holds arrays of a `jit`, `vmap` or `grad`, whose values Python cannot read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def rows_of(observed: AnyArray, count: int) -> AnyArray:
    """`count` rows in order: the `observed` ones, and gaps if those are too few."""
    xp = observed.__array_namespace__()
    return xp.sort(xp.argsort(~observed, stable=True)[:count])


@pytree
class Design:
    """The no-change regression on n rows in x order, gaps included, and what may change.

    Attributes
    ----------
    columns : (n, p) array
        Powers 0..d of x scaled to [-1, 1], then season, covariate and known-change columns.
        Finite everywhere; rows at gaps are to be ignored.
    observed : (n,) bool array
        False at a gap.
    admissible : (n - 1,) bool array
        Entry k - 1 says whether the split with k rows before it is tried. Row k - 1 is then
        observed.
    pool : (n,) int array
        Rows with the same number are in the same part of the seasonal cycle.
    length : int
        The rows of the series. Any further rows are padding, and are gaps.
    min_size : int
        The fewest observations in a regime.
    terms : tuple of str
        For each column "level", "trend", "season", "covariate" or "known".
    changing : tuple of int
        The columns whose coefficients change. Empty when only the variance does.
    continuous : bool
        The trend's pieces join: with u the x of row k - 1, the change adds (x - u)^j for
        each power j that changes, and `changing` leaves out the level.
    precision : (n,) array or None
        The square root of each row's weight, with mean square 1 over the observations and 0 at
        gaps; None without weights. Residuals and replicates are all multiplied by it.
    elapsed : (n,) array or None
        For noise that goes by the time between rows of an uneven x: that since the row before, in
        median spacings. Else None.
    censored, exposure : (n,) arrays or None
        Whether each value is only an upper limit; and what each count was collected over.
    """

    columns: AnyArray
    observed: AnyArray
    admissible: AnyArray
    pool: AnyArray
    length: AnyArray
    min_size: AnyArray
    terms: tuple[str, ...] = static()
    changing: tuple[int, ...] = static()
    continuous: bool = static(default=False)
    precision: AnyArray = None
    elapsed: AnyArray = None
    censored: AnyArray = None
    exposure: AnyArray = None

    @property
    def root(self) -> AnyArray:
        """`precision`, or without weights 1 at each observation."""
        unweighted = self.precision is None
        return self.observed.astype(self.columns.dtype) if unweighted else self.precision

    def weighted(self, a: AnyArray) -> AnyArray:
        """Rows of `a` times `root`, which gives them all the same noise, and zeros at gaps."""
        return a * widen(self.root, a.ndim - 1)

    @property
    def time(self) -> Timeline:
        """The rows to loop over."""
        return Timeline(self.length, len(self.observed))

    @property
    def coupled(self) -> bool:
        """Whether regimes share terms or join, so that none can be fitted alone."""
        return self.continuous or len(self.changing) < len(self.terms)

    @property
    def changes_slowly(self) -> bool:
        """Whether only the level or trend changes, for which the long-run variance matters."""
        return bool(self.changing) and self.changing == self.changing_of("level", "trend")

    @property
    def slow_columns(self) -> AnyArray:
        """How many regressors vary slowly, and so absorb persistence. Blanks do not count."""
        slow = self.columns[:, list(self.columns_of("level", "trend", "known"))]
        return (slow != 0).any(axis=0).sum(dtype=slow.dtype)

    def slowly_varying(self) -> "Design":
        """The design of those regressors alone. If none of them changes, the level does."""
        slow = self.of_columns(self.columns_of("level", "trend", "known"))
        return replace(slow, changing=slow.changing or (0,))

    def of_columns(self, kept: tuple[int, ...]) -> "Design":
        """The design of some of its columns alone."""
        changing = tuple(kept.index(j) for j in self.changing if j in kept)
        terms = tuple(self.terms[j] for j in kept)
        return replace(self, columns=self.columns[:, list(kept)], terms=terms, changing=changing)

    def columns_of(self, *terms: str) -> tuple[int, ...]:
        """The columns that belong to any of `terms`."""
        return tuple(j for j, term in enumerate(self.terms) if term in terms)

    def changing_of(self, *terms: str) -> tuple[int, ...]:
        """The changing columns that belong to any of `terms`."""
        return tuple(j for j in self.changing if self.terms[j] in terms)
