"""Typed configurations, read from YAML and checked before anything runs."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

import pydantic
import yaml

from dicali.core.options import OPTION_NAMES, Options
from dicali.files.configurations import check_limits, read_configuration
from dicali.support.arguments import require_known, shortened
from dicali.support.storage import MAX_NESTING, PathLike


class Settings(pydantic.BaseModel):
    """A configuration in which an unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", validate_default=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _spelt_right(cls, given: object) -> Any:
        if isinstance(given, Mapping):
            require_known(given, cls.model_fields, "a key")
        return given


def _known_options(given: object) -> Any:
    if isinstance(given, Mapping):
        require_known(given, OPTION_NAMES, "an option")
    return given


def method_of(methods: Mapping[str, Any]) -> pydantic.AfterValidator:
    """Checks that a name is one of ``methods``, and suggests the nearest if not."""

    def check(name: str) -> str:
        require_known([name], methods, "a method")
        return name

    return pydantic.AfterValidator(check)


def _distinct(items: list[Any]) -> list[Any]:
    if not items or len(set(items)) < len(items):
        raise ValueError(f"{items} is empty or has a repeat. List one or more, each once")
    return items


S = TypeVar("S", bound=Settings)
T = TypeVar("T")
Distinct = Annotated[list[T], pydantic.AfterValidator(_distinct)]
CalibrationOptions = Annotated[Options, pydantic.BeforeValidator(_known_options)]


def build(kind: type[S], given: Mapping[str, Any], source: str = "The configuration") -> S:
    """Validate, and report the first fault in one line."""
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(str(part) for part in fault["loc"])
        if fault["type"] == "value_error":
            message = shortened(fault["ctx"]["error"], 600)
        else:
            message = f"{fault['msg']}, not {shortened(repr(fault['input']))}."
        raise ValueError(f"{source}{f', at {where}' if where else ''}: {message}") from None


def read_yaml(path: PathLike | None, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """A file's mapping, if there is a file, with each ``dotted.key=value`` put on top."""
    given = {} if path is None else _parse(read_configuration(path), str(path)) or {}
    if not isinstance(given, dict):
        raise ValueError(f"{path} holds a {type(given).__name__}. Write 'key: value' lines.")
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise ValueError(f"--set {override} has no value. Write it as KEY=VALUE.")
        *parents, last = key.split(".", MAX_NESTING)
        section = given
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[last] = _parse(value, f"--set {override}")
    return given


def _parse(text: str, source: str) -> Any:
    check_limits(text, shortened(source))
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None
