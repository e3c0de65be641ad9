"""The tests by name, and the ways that a caller can refer to one."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from jaxcp.core.recipe import Recipe
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.results.prose.wording import TEST_NAMES

# Each test is a module of `jaxcp.detectors`, with a `configure` that gives its recipe. These are
# the ones that locate a change.
TESTS = tuple(name for name in TEST_NAMES if name != "trend")


@dataclass(frozen=True)
class Call:
    """A test, "posterior" or "rival", with the keywords that the caller bound to it."""

    name: str
    options: dict[str, Any]

    @property
    def function(self) -> Callable[..., Any]:
        """The public function."""
        return getattr(import_module("jaxcp"), _public_name(self.name))

    def model(self, default: Model) -> Model:
        """The model bound to the call, or else `default`."""
        return as_model(self.options.get("model", default))

    def configure(self, model: Model) -> Recipe:
        """The recipe, for a caller that has its own series, seed and number of replicates."""
        configure = import_module(f"jaxcp.detectors.{self.name}").configure
        options = {key: value for key, value in self.options.items() if key != "model"}
        allowed = list(inspect.signature(configure).parameters)[1:]
        for option in options:
            checks.one_of(f"here, the {self.name} test's keyword", option, allowed)
        return configure(model, **options)


def is_ours(test: Any) -> bool:
    """Whether `test` is a name, or a function of jaxcp's, perhaps in a `functools.partial`."""
    home = getattr(getattr(test, "func", test), "__module__", None) or ""
    return not callable(test) or home.partition(".")[0] == "jaxcp"


def read_call(argument: str, test: Any, also: tuple[str, ...] = ()) -> Call:
    """A name, one of jaxcp's functions, or a `functools.partial` of one with keywords.

    "trend", "posterior" and "rival" may `also` be allowed. Any other function is then a rival.
    """
    if "rival" in also and not is_ours(test):
        return Call("rival", {"function": test})
    names = [name for name in TESTS + also if name != "rival"]
    given = getattr(getattr(test, "func", test), "__name__", test)
    if "trend" not in names and isinstance(given, str) and given in ("trend", "trend_test"):
        raise ValueError(
            f"{argument} must locate a change, which the trend test does not; run trend_test, "
            "which has a posterior of its own"
        )
    if isinstance(test, str):
        return Call(checks.one_of(argument, test.removesuffix("_test"), names), {})
    function, options = (test.func, test.keywords) if isinstance(test, partial) else (test, {})
    name = getattr(function, "__name__", "").removesuffix("_test")
    positional = isinstance(test, partial) and bool(test.args)
    if name not in names or function is not Call(name, {}).function or positional:
        raise TypeError(
            f"{argument} must be a name such as 'fmax', one of jaxcp's tests, or a "
            f"functools.partial of one with keywords; got {test!r}"
        )
    return Call(name, dict(options))


def read_calls(tests: Any, also: tuple[str, ...] = ()) -> dict[str, Call]:
    """One test, a sequence of them, or a mapping from labels to them."""
    if isinstance(tests, Mapping):
        calls = {str(label): read_call("tests", test, also) for label, test in tests.items()}
    else:
        listed = [tests] if isinstance(tests, str) or callable(tests) else list(tests)
        calls = {_label(call): call for call in (read_call("tests", t, also) for t in listed)}
        if len(calls) < len(listed):
            raise ValueError("tests names one test twice; pass a dict to label them apart")
    if not calls:
        raise ValueError("tests is empty")
    return calls


def _public_name(name: str) -> str:
    return f"{name}_test" if name in TEST_NAMES else name


def _label(call: Call) -> str:
    if call.name == "rival":
        return getattr(call.options["function"], "__name__", call.name)
    shown = [f"{k}={v}" for k, v in call.options.items() if isinstance(v, str | int | float)]
    return f"{call.name} ({', '.join(shown)})" if shown else call.name
