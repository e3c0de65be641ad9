"""Values that are computed when first asked for. A `functools.partial` stands in until then."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any


class DeferredField:
    """A field of a frozen dataclass."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        return None if instance is None else _resolve(vars(instance), self.name)


class DeferredDict(dict[str, Any]):
    """A dict in which looking up one key computes that value alone."""

    def __getitem__(self, key: str) -> Any:
        return _resolve(self, key)

    def __iter__(self) -> Iterator[str]:  # which makes dict(...), ** and | look each key up
        return iter(self.keys())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def _resolve(values: dict[str, Any], key: str) -> Any:
    if isinstance(value := dict.__getitem__(values, key), partial):
        value = values[key] = value()
    return value


def _once_complete(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: DeferredDict, *arguments: Any) -> Any:
        for key in self:
            _resolve(self, key)
        return method(self, *arguments)

    return call


for _name in ("values", "items", "pop", "popitem", "setdefault", "__eq__", "__ne__", "__repr__"):
    setattr(DeferredDict, _name, _once_complete(getattr(dict, _name)))
