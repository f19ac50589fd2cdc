"""Settings and model files are parsed by pydantic. Its faults are worded here as the package's own are."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cache
from typing import Annotated, Any, Self

from pydantic import ConfigDict, TypeAdapter, ValidationError, WrapValidator, model_validator

from icjm_utils.errors import Problems, one_of, quoted

adapter: Any = cache(TypeAdapter)


def advising(remedy: str, low: float | None = None, high: float | None = None) -> WrapValidator:
    """A field with this remedy for any fault, which includes a value outside the limits."""

    def checked(value: Any, parse: Any) -> Any:
        try:
            value = parse(value)
        except ValidationError:
            raise ValueError(remedy) from None
        if low is not None and not low <= value <= high:
            raise ValueError(remedy)
        return value

    return WrapValidator(checked)


def within(low: float, high: float, kind: str = "number") -> WrapValidator:
    return advising(f"Give a {kind} from {low:g} to {high:g}.", low, high)


def among(choices: Iterable[str]) -> WrapValidator:
    def checked(value: Any, _: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(one_of(value, choices))
        return value

    return WrapValidator(checked)


type Flag = Annotated[bool, advising("Write true or false.")]


class Keys:
    """The base of a dataclass whose fields are keys in a file. A key with no value has its default."""

    __pydantic_config__ = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _given(cls: Any, content: Any) -> Any:
        known = [entry.name for entry in fields(cls)]
        if not isinstance(content, Mapping):
            raise ValueError(f"Give keys and values ({', '.join(known)}).")
        # The known keys take the place of an unknown one's value, so that its message can offer them.
        content = {name: value if name in known else known for name, value in content.items()}
        return {name: value for name, value in content.items() if value is not None}

    @classmethod
    def checked(cls, content: Any, source: str) -> Self:
        problems = Problems()
        try:
            return adapter(cls).validate_python(content)
        except ValidationError as error:
            for fault in error.errors():
                problems.add(source, *_worded(fault))
        raise problems.error()


def _worded(fault: Any) -> tuple[str, str]:
    path = [part for part in fault["loc"] if isinstance(part, str) and part not in ("", "[key]")]
    where, given = ".".join(path) or "the file", fault["input"]
    remedy = fault["msg"].removeprefix("Value error, ").removesuffix(".") + "."
    if fault["type"] == "unexpected_keyword_argument":
        owner, unknown = ".".join(path[:-1]) or "it", path[-1]
        return f"{owner} has the unknown key {quoted(unknown)}", one_of(unknown, given)
    if fault["type"] == "missing":
        return f"{where} is missing", "Add it."
    return f"{where} is {'not valid' if isinstance(given, Mapping) else quoted(given)}", remedy
