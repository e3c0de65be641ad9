"""A p-value, and a series with no change, as pure functions."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp.core.experiment import Outcome, Test
from jaxcp.core.layout import SharedDesign, as_layout, or_nan, with_fixed_length
from jaxcp.core.recipe import Recipe
from jaxcp.core.registry import Call, is_ours, read_call
from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import changes_variance
from jaxcp.glossary import documented
from jaxcp.kernels.numerics import AnyArray, Design, is_traced, pytree, static
from jaxcp.kernels.numerics.regression import fit_no_change
from jaxcp.nulls.base import Null
from jaxcp.nulls.values import in_units
from jaxcp.resampling.engine import Engine, InlineEngine, make_engine
from jaxcp.resampling.seeds import make_seed
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import hosts, pad_design, pad_rows, transformable, with_dtype

UNDEFINED = (
    "a scan must be defined for every series, including one with repeated values, and a null of "
    "your own must give finite values like those of y"
)
NO_MAXIMUM = (
    "the likelihood has no maximum that Newton's method can find; raise min_size, share more "
    "parameters, or for a regime of your own check that it is smooth in them"
)


class Tested(NamedTuple):
    """What `test` returns. Entry k - 1 of `scan` is for the split with k rows before it."""

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    split: Int[Array, ""]
    scan: Float[Array, " n-1"]
    replicates: Float[Array, " n_resamples"]


@documented
def test(
    seed: Any,
    y: Any,
    design: SharedDesign,
    statistic: Any = "fmax",
    null: Any = "bootstrap",
    n_resamples: int = 999,
) -> Tested:
    """Test one series for a change. With the same seed, the answer is that of the named test.

    It runs at JAX's precision, and gives no warnings. Called directly, it refuses a series that
    cannot be tested, such as a constant one; under a transformation, that gives NaN.

    Parameters
    ----------
    statistic : str or function
        A test's name, a `functools.partial` of a test with its options, or a scan of the residuals
        as `custom_test` takes it.

    Returns
    -------
    namedtuple
        `statistic`, `pvalue`, `split` (the rows before the strongest change, in x order), `scan`
        (entry k - 1 is for split k, and -inf where that is not admissible) and `replicates`.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from jaxcp import core
    >>> design = core.design(100, jaxcp.Model(errors="iid"))
    >>> many = jax.random.normal(jax.random.key(0), (8, 100)).at[0, 60:].add(3)
    >>> found = jax.jit(jax.vmap(lambda y: core.test(1, y, design)))(many)
    >>> int(found.split[0]), found.replicates.shape
    (60, (8, 999))
    """
    layout, engine = as_layout(design), make_engine(n_resamples, seed, None, False, "float64")
    own_scan = Call("custom", {"scan": statistic})
    call = read_call("statistic", statistic, also=("trend",)) if is_ours(statistic) else own_scan
    recipe, axis = _recipe(layout, call, null), layout.rows.sample.axis
    own, series = _bind(recipe, layout, y)
    engine = replace(engine, dtype=_precision(y))
    if is_traced((own, series, engine.seed)):
        sizes = _Batches(engine.n_resamples, engine.lanes(series[1].size))
        found = _run(own, *with_dtype(series, engine.dtype), engine.seed, sizes)
    else:
        with hosts.alone():
            found = jax.tree.map(jnp.asarray, _summary(run_checked(own, *series, axis, engine)))
    split = jnp.searchsorted(axis.rows, found.split).astype(int)
    return with_dtype(found._replace(split=split, scan=layout.by_split(found.scan)), engine.dtype)


@documented
def replicate(
    seed: Any, y: Any, design: SharedDesign, null: Any = "bootstrap"
) -> Float[Array, "n *d"]:
    """One series with no change, drawn from a null that is fitted to y.

    It has y's units, row order and gaps. It is the first replicate that F-max draws from this seed,
    so the default null keeps any drift in the noise's spread, unless the model lets the variance
    change or y has several columns. Then it is the first that `custom_test` draws.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from jaxcp import core
    >>> nile, design = jaxcp.datasets.nile().to_numpy(), core.design(100)
    >>> keys = jax.random.split(jax.random.key(0), 20)
    >>> jax.vmap(lambda key: core.replicate(key, nile, design))(keys).shape
    (20, 100)
    """
    layout, call = as_layout(design), Call("custom", {"scan": _no_scan})
    call = call if changes_variance(layout.rows.model) or np.ndim(y) > 1 else Call("fmax", {})
    recipe, axis = _recipe(layout, call, null), layout.rows.sample.axis
    own, series = _bind(recipe, layout, y)
    if not isinstance(own.null, Null):
        raise ValueError(f"null={recipe.null!r} is a formula, and draws no series")
    drawn = _draw(own.null, *with_dtype(series, _precision(y)), make_seed(seed))
    return drawn[axis.rows[np.argsort(axis.order)]]


def run_checked(own: Test, design: Design, values: Any, axis: Axis, engine: Engine) -> Outcome:
    """`Test.run` on a padded series whose values are known. Refuses an answer that is undefined."""
    outcome = own.run(pad_design(design), pad_rows(values, fill=np.nan), engine)
    curve, replicates = outcome.observed.curve[: len(values) - 1], outcome.replicates
    if own.statistic.may_fail and np.isnan(np.asarray(outcome.observed.values)[0]):
        raise UnfitError("fit failed", NO_MAXIMUM)
    if not (curve < np.inf).all():
        label = axis.labels_before([np.argmax(~(curve < np.inf)) + 1])[0]
        raise ValueError(f"the scan is not finite at the split after {label}; raise min_size")
    if undefined := np.isnan(replicates).any(axis=1).sum():
        raise ValueError(
            f"the scan is NaN on {undefined} of {len(replicates)} replicates; {UNDEFINED}"
        )
    if np.any(outcome.observed.split) and not np.isfinite(np.asarray(curve)).any():
        raise UnfitError(
            "no admissible split",
            "no admissible split: the scan rules out each one, or it repeats a known change or "
            "another term",
        )
    return outcome._replace(observed=outcome.observed._replace(curve=curve))


def _recipe(layout: SharedDesign, call: Call, null: Any) -> Recipe:
    if call.name == "transition":
        raise ValueError("core runs the tests on a regression; for states use transition_test")
    if call.options.get("exposure") is not None:
        raise ValueError("core takes no exposure; use likelihood_test, screen or power")
    if taken := {"model", "null"} & set(call.options):
        raise ValueError(
            f"statistic cannot have a {taken.pop()}; give it to core.design or core.test"
        )
    return Call(call.name, call.options | {"null": null}).configure(layout.rows.model)


def _precision(y: Any) -> np.dtype:
    """JAX's, or float32 for a y that has just that."""
    single = getattr(y, "dtype", None) == np.float32 or not jax.enable_x64.value
    return np.dtype("float32" if single else "float64")


def _bind(recipe: Recipe, layout: SharedDesign, y: Any) -> tuple[Test, tuple[Design, AnyArray]]:
    axis, given = layout.rows.sample.axis, (y, recipe.model, recipe.statistic.min_size)
    values: AnyArray
    if is_traced((layout, y)):
        design, values = layout.trace(*given)
    else:
        design, values = (prepared := layout.prepare(*given)).design, prepared.values
        recipe.check_values(prepared.sample)
    design = recipe.narrow(design, axis)
    return recipe.test(design, axis, values, _precision(y)), (design, values)


def _summary(outcome: Outcome) -> Tested:
    values, curve, _, split, *_ = outcome.observed
    return Tested(values[0], outcome.pvalues[0], split.ravel()[0], curve, outcome.replicates[:, 0])


def _no_scan(e: Array) -> Array:
    return jnp.zeros(len(e))


@pytree
class _Batches:
    n_resamples: int = static()
    lanes: int = static()


@transformable
def _run(own: Test, design: Design, values: Array, seed: Array, sizes: _Batches) -> Tested:
    design, count, lanes = with_fixed_length(design), sizes.n_resamples, sizes.lanes
    engine = InlineEngine(count, seed, 0, lanes, -(-count // lanes), values.dtype)
    found = _summary(own.run(design, values, engine))
    return or_nan(design, values, found._replace(replicates=found.replicates[:count]))


@transformable
def _draw(null: Null, design: Design, values: Array, seed: Array) -> Array:
    series = fit_no_change(design, values)
    fitted = in_units(null.fit(series), series).estimate(None)
    return or_nan(design, values, fitted.draw(streams_from(seed).fork(np.arange(1)))[..., 0])
