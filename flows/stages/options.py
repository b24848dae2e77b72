"""Requests: records of options, each with its type, its default and its meaning in one place.

A flow's parameters, the Python API's arguments and the command's help are all read from them.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args

from matformer.errors import MatformerError

P = ParamSpec("P")
R = TypeVar("R", bound="Request")
T = TypeVar("T")


class Option(NamedTuple):
    type: Any
    default: Any
    meaning: str


@dataclass(frozen=True)
class Request:
    """Each field is `Annotated[type, meaning]`. A request that exists is valid."""

    def __post_init__(self) -> None:
        from pydantic import ValidationError

        for name, option in self.options().items():
            given = getattr(self, name)
            try:
                object.__setattr__(self, name, _validator(option.type)(given))
            except ValidationError as error:
                wanted = error.errors()[0]["msg"].replace("Input", "It")
                raise MatformerError(f"{name} is {given!r:.60}. {wanted}.") from None
        self.check()

    def check(self) -> None:
        """Refuse values that have the right type and make no sense."""

    @classmethod
    def options(cls) -> dict[str, Option]:
        parts: list[Any] = [(field, *get_args(field.type)) for field in fields(cls)]
        return {field.name: Option(kind, field.default, meaning) for field, kind, meaning in parts}

    @classmethod
    def meaning(cls, name: str) -> str:
        return cls.options()[name].meaning


@cache
def _validator(kind: Any) -> Callable[[Any], Any]:
    from pydantic import TypeAdapter

    return TypeAdapter(kind).validate_python


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def require_positive(**counts: int | None) -> None:
    for name, value in counts.items():
        if value is not None and value < 1:
            raise MatformerError(f"{name} is {value}. Give at least 1.")


def require_share(name: str, value: float | None, kind: str = "a share") -> None:
    if value is not None and not 0 <= value <= 1:
        raise MatformerError(f"{name} is {value}. Give {kind}, from 0 to 1.")


def spelled_out(kind: Callable[P, R]) -> Callable[[Callable[[R], T]], Callable[P, T]]:
    """Turns a function of a request into a function of that request's options."""

    def decorate(function: Callable[[R], T]) -> Callable[P, T]:
        def with_options(*args: P.args, **kwargs: P.kwargs) -> T:
            # Prefect passes all by position, which a request's shared options do not allow.
            given = inspect.signature(with_options).bind(*args, **kwargs).arguments
            return function(kind(**given))  # type: ignore[call-arg]

        declare_options(with_options, function, kind.options())  # type: ignore[attr-defined]
        return with_options

    return decorate


def declare_options(
    function: Any, like: Any, options: dict[str, Option], n_positional: int | None = None
) -> None:
    """Give `function` the name and text of `like`, and these options as documented parameters."""
    n_positional = len(options) if n_positional is None else n_positional
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter(name, kinds[n >= n_positional], default=o.default, annotation=o.type)
        for n, (name, o) in enumerate(options.items())
    ]
    returned = like.__annotations__["return"]
    meanings = "".join(f"\n    {name}: {option.meaning}" for name, option in options.items())
    function.__doc__ = f"{inspect.getdoc(like)}\n\nArgs:{meanings}\n"
    function.__signature__ = inspect.Signature(parameters, return_annotation=returned)
    function.__annotations__ = {name: o.type for name, o in options.items()} | {"return": returned}
    for attribute in ("__module__", "__name__", "__qualname__"):
        setattr(function, attribute, getattr(like, attribute))
