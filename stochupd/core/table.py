"""The base class and field types of the campaign file's tables."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    model_validator,
)

from stochupd.core.errors import suggest


class Table(BaseModel):
    """A table of the campaign file. The docstring under a field is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return given

    def one_of(self, *keys: str) -> str:
        """The one key among ``keys`` that is set. For use in validators."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(keys)}{found}.")
        return given[0]

    def require_distinct(self, *keys: str) -> None:
        """Refuse a list under any of ``keys`` that repeats an entry. For use in validators."""
        for key in keys:
            if (entries := getattr(self, key)) and len(set(entries)) < len(entries):
                raise ValueError(f"{key} names an entry twice.")


def resolve_path(path: Path, info: ValidationInfo) -> Path:
    """``path`` made absolute, starting from the campaign file's folder."""
    folder = (info.context or {}).get("folder", Path.cwd())
    found = folder / path.expanduser()
    with_slashes = folder / str(path).replace("\\", "/")
    return (with_slashes if not found.exists() and with_slashes.exists() else found).resolve()


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    lower, upper = bounds
    if lower > upper:
        raise ValueError(f"the interval is reversed. Write [{upper:g}, {lower:g}].")
    if lower == upper:
        raise ValueError("the interval is empty. Widen it, or give a constant instead.")
    return bounds


def _name(name: str) -> str:
    if not name.isidentifier() or name.startswith("_") or name in {"chain", "draw", "sample"}:
        raise ValueError(
            f"'{name}' cannot name a parameter. Use letters, digits and underscores, start with "
            "a letter, and avoid chain, draw and sample."
        )
    return name


def as_list(given: Any) -> list[Any]:
    """A list as it is, and a single value as a list of one."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _number_is_constant(given: Any) -> Any:
    return {"constant": given} if isinstance(given, int | float) else given


#: A file or folder that the result depends on. Its hash is part of the campaign's identity.
InputPath = Annotated[Path, AfterValidator(resolve_path)]
Interval = Annotated[tuple[float, float], AfterValidator(_ordered)]
ParameterName = Annotated[str, AfterValidator(_name)]
#: Annotates a parameter's table, so that ``m = 0.7`` stands for ``m = { constant = 0.7 }``.
NumberIsConstant = BeforeValidator(_number_is_constant)
