"""What a power study simulates."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.many.simulate import simulator
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.data.numbers import as_floats
from jaxcp.glossary import documented
from jaxcp.warnings import warn

SIZES = ("mean", "slope", "season", "covariate", "variance")
# With a generator these still describe the study; all other fields describe built-in data.
_WITH_GENERATOR = ("n", "model", "changes", "at", "gaps", "generator", "parameters")


class _NotGiven(float):
    """A default that can be told from the same number, given."""


_MIDDLE = _NotGiven(0.5)


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Series of `n` rows, with changes of given sizes and errors of variance `sd` squared.

    Each size is a number, or a tuple with an entry for each change in `at`. Changes add up.

    Parameters
    ----------
    n : int
        The length of each series.
    model : Model, optional
        What the tests fit. Its period, covariates and weights are also the simulated series'.
    at : float, int or tuple
        The rows before each change, or their share of n. A generator's changes are scored for
        their location only if this is given.
    mean : float or tuple
        The step in the level.
    slope : float or tuple
        The change in slope, per n rows, with no step.
    season : float or tuple
        The amplitude of a cosine added to the seasonal cycle.
    covariate : float or tuple
        The change in each covariate's coefficient.
    variance : float or tuple
        The factor on the errors' variance.
    sd : float
        The errors' standard deviation before any change.
    errors : {"normal", "exponential", "t"}
        The innovations' distribution, centred.
    df : float
        The degrees of freedom of "t".
    ar, ma : float or tuple
        The errors' autoregressive and moving-average coefficients, from lag 1.
    garch : (alpha, beta), optional
        Gives the innovations calm and stormy spells, by a GARCH(1, 1) with these coefficients.
    seasonal_sd : float
        The largest standard deviation in the seasonal cycle over the smallest.
    n_covariates : int
        How many independent normal covariates of variance 1 to draw afresh in each run.
    covariate_mean : float
        The mean of those covariates.
    changes : optional
        Replaces the model's `changes`, so that it can name those covariates; a test that is
        given its own model with `changes` keeps them.
    n_responses : int
        Above 1, a multivariate series with this many columns.
    correlation : float
        The correlation between the errors of any two of those columns.
    transitions : array, optional
        A Markov chain in place of all the above: one matrix, or one for each regime.
    gaps : float
        The share of rows missing at random.
    generator : function, optional
        Your own JAX function ``generator(key, **parameters)`` that returns y, or y and its
        covariates, in place of the built-in data. It also gets `n` if it has such an argument.
    parameters : dict
        Numbers for the generator. They are traced, so a grid of them compiles once.

    Examples
    --------
    >>> from jaxcp import Scenario
    >>> Scenario(n=50, ar=0.5).grid(mean=[0, 1])
    [Scenario(n=50, ar=0.5), Scenario(n=50, mean=1, ar=0.5)]
    """

    n: int = 100
    model: Model | None = None
    at: Any = _MIDDLE
    mean: Any = 0.0
    slope: Any = 0.0
    season: Any = 0.0
    covariate: Any = 0.0
    variance: Any = 1.0
    sd: float = 1.0
    errors: str = "normal"
    df: float = 5.0
    ar: Any = ()
    ma: Any = ()
    garch: Any = None
    seasonal_sd: float = 1.0
    n_covariates: int = 0
    covariate_mean: float = 0.0
    changes: Any = None
    n_responses: int = 1
    correlation: float = 0.0
    transitions: Any = None
    gaps: float = 0.0
    generator: Callable[..., Any] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.whole_number("n", self.n, 4)
        if not 0 <= checks.real_number("gaps", self.gaps) < 1:
            raise ValueError(f"gaps must be a share from 0 to below 1, got {self.gaps}")
        if self.generator is not None:
            if not callable(self.generator):
                raise TypeError(f"generator must be a function, got {self.generator!r}")
            self._allow_only("generator", _WITH_GENERATOR)
            taken = set(inspect.signature(self.generator).parameters) - {"n", *self.parameters}
            if clash := taken & set(self._given()):
                name = min(clash)
                warn(
                    f"{name} describes the study and does not reach the generator's own {name}; "
                    "give that in parameters too, or rename it"
                )
        elif self.parameters:
            raise ValueError("parameters are for a generator, and there is none")
        elif self.transitions is not None:
            self._allow_only("transitions", ("n", "model", "at", "gaps", "transitions"))
            self._tables()
        self._check_noise()
        self._check_changes()

    def grid(self, **values: Any) -> list["Scenario"]:
        """A scenario for each combination of the listed values of fields or `parameters`.

        Parameters
        ----------
        **values : lists
            For each field to vary, the values to try, such as ``mean=[0, 1, 2]``.
        """
        own = [f.name for f in fields(self)]
        extra = [] if self.generator is None else inspect.signature(self.generator).parameters
        for name, listed in values.items():
            checks.one_of("grid", name, [*own, *extra])
            if isinstance(listed, str) or not hasattr(listed, "__len__") or not len(listed):
                raise ValueError(f"grid needs a list of values for {name}, got {listed!r}")
        scenarios = []
        for combination in product(*values.values()):
            chosen = dict(zip(values, combination, strict=True))
            parameters = {**self.parameters, **{k: v for k, v in chosen.items() if k not in own}}
            settings = {k: v for k, v in chosen.items() if k in own}
            scenarios.append(replace(self, **{"parameters": parameters, **settings}))
        return scenarios

    @documented
    def simulate(self, n_runs: int, seed: Any = 0, *, covariates: bool = False) -> Any:
        """The very series that `power` tests with this seed.

        Parameters
        ----------
        n_runs : int
            How many series to simulate.
        covariates : bool
            Whether to return a pair: the series, and the covariates that were drawn with them.

        Returns
        -------
        DataFrame
            A column for each run. With several responses or covariates, ``table[run]`` has those.
        """
        drawn = simulator(self, seed)(range(checks.whole_number("n_runs", n_runs, 1)))
        tables = [pd.DataFrame(np.column_stack([*a]), columns=_runs(a)) for a in drawn]
        return tuple(tables) if checks.flag("covariates", covariates) else tables[0]

    def __repr__(self) -> str:
        given = {"n": self.n} | self._given()
        return f"Scenario({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    def _given(self) -> dict[str, Any]:
        """The fields that are not at their defaults."""
        defaults: dict[str, Any] = {f.name: f.default for f in fields(self)} | {"parameters": {}}
        given = {name: getattr(self, name) for name in defaults}
        return {name: a for name, a in given.items() if not np.array_equal(a, defaults[name])}

    def _allow_only(self, source: str, allowed: tuple[str, ...]) -> None:
        for name in self._given():
            if name not in allowed:
                raise ValueError(f"{name} has no effect on the series that {source} gives")

    def _splits(self) -> np.ndarray:
        at = _vector("at", self.at)
        splits = np.where(at < 1, np.floor(at * self.n + 1e-9), at)
        if not len(at) or np.any(np.diff([0, *splits, self.n]) < 1) or np.any(splits % 1):
            raise ValueError(f"at must be increasing shares or row counts inside n, got {self.at}")
        return splits.astype(int)

    def _size(self, name: str) -> np.ndarray:
        sizes, count = _vector(name, getattr(self, name)), len(self._splits())
        if len(sizes) not in (1, count):
            raise ValueError(f"{name} has {len(sizes)} entries, but at has {count}")
        return np.broadcast_to(sizes, count)

    def _tables(self) -> np.ndarray:
        """A transition matrix for each regime."""
        tables, regimes = as_floats("transitions", self.transitions), len(self._splits()) + 1
        square = tables.ndim >= 2 and tables.shape[-1] == tables.shape[-2]
        if not square or tables.shape[:-2] not in [(), (regimes,)]:
            raise ValueError(f"transitions must be one square matrix, or {regimes} of them")
        if not (np.all(tables >= 0) and np.allclose(tables.sum(axis=-1), 1)):
            raise ValueError("each row of transitions must be probabilities that sum to 1")
        return np.broadcast_to(tables, (regimes, *tables.shape[-2:]))

    def _has_known_change(self) -> bool:
        if self.transitions is not None:
            return bool(np.ptp(self._tables(), axis=0).any())
        if self.generator is not None:
            return not isinstance(self.at, _NotGiven)
        return not all(np.all(self._size(name) == (name == "variance")) for name in SIZES)

    def _check_noise(self) -> None:
        checks.one_of("errors", self.errors, ("normal", "exponential", "t"))
        for name, least in (("sd", 0), ("seasonal_sd", 0), ("df", 2)):
            if checks.real_number(name, getattr(self, name)) <= least:
                raise ValueError(f"{name} must be above {least}, got {getattr(self, name)}")
        _vector("ma", self.ma)
        if np.any(np.abs(np.roots([1, *-_vector("ar", self.ar)])) >= 1):
            raise ValueError(f"ar={self.ar} is not stationary")
        if self.garch is not None:
            garch = _vector("garch", self.garch)
            if len(garch) != 2 or garch.min() < 0 or garch.sum() >= 1:
                raise ValueError(
                    f"garch must be (alpha, beta) with a sum below 1, got {self.garch}"
                )
        checks.whole_number("n_responses", self.n_responses, 1)
        if not 0 <= checks.real_number("correlation", self.correlation) < 1:
            raise ValueError(f"correlation must be from 0 to below 1, got {self.correlation}")

    def _check_changes(self) -> None:
        model = as_model(self.model)
        if model.covariates is not None and len(model.covariates) != self.n:
            raise ValueError(
                f"the model's covariates have {len(model.covariates)} rows, not n={self.n}"
            )
        if model.weights is not None and not (
            len(model.weights) == self.n == sum(model.weights > 0)
        ):
            raise ValueError(f"the model's weights must be n={self.n} positive numbers")
        if model.period == "year" or (model.period or 2) < 2:
            raise ValueError("a scenario has no dates; give its period in rows, such as period=12")
        checks.whole_number("n_covariates", self.n_covariates, 0)
        checks.real_number("covariate_mean", self.covariate_mean)
        sizes = {name: self._size(name) for name in SIZES}
        if sizes["variance"].min() <= 0:
            raise ValueError(f"variance is a factor, and must be positive; got {self.variance}")
        if model.period is None and (sizes["season"].any() or self.seasonal_sd != 1):
            raise ValueError("season and seasonal_sd need a model with a period")
        if sizes["covariate"].any() and not self.n_covariates and model.covariates is None:
            raise ValueError("covariate needs n_covariates, or a model with covariates")


def _runs(drawn: np.ndarray) -> pd.Index:
    if drawn.ndim == 2:
        return pd.RangeIndex(len(drawn), name="run")
    return pd.MultiIndex.from_product(list(map(range, drawn.shape[::2])), names=["run", "column"])


def _vector(name: str, value: Any) -> np.ndarray:
    vector = as_floats(name, np.atleast_1d(value))
    if vector.ndim != 1 or np.isnan(vector).any():
        raise ValueError(f"{name} must be a number or a tuple of numbers, got {value!r}")
    return vector
