"""From whatever a user's model returns to named channels of a fixed shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs

#: One run's result: an array, or an array for each name.
Returned = Array | dict[str, Array]


class RunFailed(Exception):
    """One run gave no usable result. The message is the reason that is stored with it."""


def as_numbers(value: Any) -> Array:
    """``value`` as an array of reals. Eigensolvers give those a complex type, which is dropped."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise RunFailed("the model returned parts of unequal length") from None
    except Exception as error:  # Other libraries' arrays may refuse in their own ways.
        raise RunFailed(f"the model's result is no array: {error}") from None
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind != "c":
        raise RunFailed(f"the model returned {repr(value)[:60]}, not numbers")
    if array.imag.any():
        raise RunFailed("the model returned complex numbers")
    return array.real


def by_name(value: Any) -> Mapping[Any, Any] | None:
    """The items of a dictionary or a named tuple, and None for anything else."""
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else None
    return value if hasattr(value, "keys") else None


def in_order(value: Any, outputs: Outputs) -> Any:
    """A result with named items as the tuple of its channels, and any other result as it is."""
    if (named := by_name(value)) is None:
        return value
    try:
        return tuple(named[channel] for channel in outputs.channels)
    except KeyError as error:
        raise RunFailed(f"the model returned no output {error}") from None


def conform(value: Any, outputs: Outputs) -> Array:
    """One run's result in the shape of ``outputs``."""
    array, shape = as_numbers(in_order(value, outputs)), outputs.shape
    if array.shape == shape:
        return array
    if array.squeeze().shape == tuple(length for length in shape if length != 1):
        return array.reshape(shape)
    if array.size == 1 and not np.isfinite(array).all():
        raise RunFailed("the output is not finite")
    raise RunFailed(f"the model returned the shape {array.shape} instead of {shape}")


@dataclass(frozen=True)
class Naming:
    """The names, units and time step (s) that the campaign file gives a model's outputs."""

    names: tuple[str, ...] | None = None
    #: One unit for all channels, or one for each.
    units: str | tuple[str, ...] = ""
    dt: float | None = None

    def select(self, value: Any) -> Returned:
        """A trial run's result as arrays, without the named items that are not asked for."""
        named = by_name(value)
        if named is None:
            return np.array(as_numbers(value), dtype=float)
        found = list(named.keys())
        if not all(isinstance(key, str) for key in found):
            raise InputError(f"the names of the model's outputs must be text, unlike {found}.")
        for name in self.names or ():
            if name not in found:
                raise InputError(f"model.outputs: no output '{name}'. {suggest(name, found)}")
        return {key: np.array(as_numbers(named[key]), dtype=float) for key in self.names or found}

    def outputs(self, returned: Returned, excitation: Record | None) -> Outputs:
        """The outputs, from one result. Raises ``RunFailed`` if it is empty or not finite."""
        names, array = self.names, returned
        if isinstance(array, dict):
            names, parts = tuple(array), [part.squeeze() for part in array.values()]
            if len({part.shape for part in parts}) > 1:
                shapes = ", ".join(f"{name} {part.shape}" for name, part in array.items())
                raise InputError(
                    f"the model's outputs differ in shape: {shapes}. Return numbers only, or "
                    "signals of one length, or choose among them with model.outputs."
                )
            array = np.array(parts)
        if array.size == 0:
            raise RunFailed("the model returned no numbers")
        if not np.isfinite(array).all():
            raise RunFailed("the output is not finite")
        dt = self.dt
        if dt is None and excitation is not None and array.ndim:
            listed = array.ndim == 1 and names is not None and len(names) == len(array)
            if not listed and abs(array.shape[-1] - len(excitation.values)) <= 1:
                dt = excitation.dt
        if dt is None:
            count, points = _count_numbers(array), None
        else:
            count, points = _count_signals(array, isinstance(returned, dict))
        if names is not None and len(names) != count:
            advice = " For signals, give model.dt." if dt is None and count > len(names) else ""
            raise InputError(
                f"model.outputs names {len(names)} outputs, but the model returned {count}.{advice}"
            )
        names = names or tuple(f"y{number}" for number in range(1, count + 1))
        return Outputs(names, self.units_of(names), points, dt)

    def units_of(self, names: tuple[str, ...]) -> tuple[str, ...]:
        units = (self.units,) * len(names) if isinstance(self.units, str) else self.units
        if len(units) != len(names):
            raise InputError(
                f"model.units has {len(units)} entries for the {len(names)} outputs "
                f"{', '.join(names[:10])}. Give one for each, or one text for all."
            )
        return units


def _count_numbers(array: Array) -> int:
    if array.squeeze().ndim > 1:
        raise InputError(
            f"the model returned the shape {array.shape}. If these are signals, give their time "
            "step as model.dt. Otherwise return a flat list of numbers."
        )
    return array.size


def _count_signals(array: Array, named: bool) -> tuple[int, int]:
    if array.size == 1 or (named and array.ndim == 1):
        raise InputError("model.dt is for signals, but the model returned numbers. Remove it.")
    if array.squeeze().ndim == 1:
        return 1, array.size
    if array.ndim > 2 or len(array) > array.shape[1]:
        raise InputError(
            f"the model returned the shape {array.shape}. Signals are (time,) or (channel, time), "
            "with time as the longer axis: transpose them if need be."
        )
    return len(array), array.shape[1]
