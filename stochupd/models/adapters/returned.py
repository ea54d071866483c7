"""From whatever a user's model returns to named channels of a fixed shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.models.record import Record
from stochupd.models.simulator import Outputs
from stochupd.models.views import interpolation

#: One run's result: an array, or an array for each name.
Returned = Array | dict[str, Array]
#: A complex output is two channels, whose names end in these.
PARTS = {"_real": np.real, "_imag": np.imag}
TIME = "time"
#: Printed times are rounded, by up to this share of a step.
_ROUNDED = 2e-3
#: Printed times whose step is within this share of ``dt`` agree with it.
ROUNDED_STEP = 0.01


class RunFailed(Exception):
    """One run gave no usable result. The message is the reason that is stored with it."""


class ComplexResult(RunFailed):
    """A run gave complex numbers. That is a failure, unless the model always does."""


def as_numbers(value: Any, *, allow_complex: bool = False) -> Array:
    """``value`` as an array. Eigensolvers give reals a complex type, which is dropped."""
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
    if not array.imag.any():
        return array.real
    if not allow_complex:
        raise ComplexResult("the model returned complex numbers")
    return array


def by_name(value: Any) -> Mapping[Any, Any] | None:
    """The items of a dictionary or a named tuple, and None for anything else."""
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else None
    return value if hasattr(value, "keys") else None


def time_key(named: Mapping[Any, Any], channels: Sequence[str] = ()) -> str | None:
    """The item that holds the times of the others: one called t or time, with several values."""
    keys = (key for key in named.keys() if key == "t" or str(key).casefold() == TIME)  # noqa: SIM118
    return next((key for key in keys if key not in channels and np.size(named[key]) > 1), None)


def is_plain(value: Any, outputs: Outputs) -> bool:
    """Whether a result is the channels of ``outputs`` as they are, with nothing to convert."""
    named = by_name(value)
    timed = named is not None and outputs.are_signals and time_key(named, outputs.channels)
    return not (timed or outputs.lengths or any(c.endswith("_imag") for c in outputs.channels))


def in_order(value: Any, outputs: Outputs) -> Any:
    """A result with named items as the tuple of its channels, and any other result as it is."""
    if (named := by_name(value)) is None:
        return value
    return tuple(_channel(named, channel) for channel in outputs.channels)


def _channel(named: Mapping[Any, Any], name: str) -> Any:
    if name in named.keys():  # noqa: SIM118
        return named[name]
    if name[-5:] in PARTS and name[:-5] in named.keys():  # noqa: SIM118
        return PARTS[name[-5:]](as_numbers(named[name[:-5]], allow_complex=True))
    raise RunFailed(f"the model returned no output '{name}'")


def _converted(value: Any, outputs: Outputs) -> Array:
    """A result that has its own times, channels of several lengths, or complex numbers."""
    if (named := by_name(value)) is None:
        array = as_numbers(value, allow_complex=True)
        if 2 * array.size != math.prod(outputs.shape):
            return as_numbers(array)
        return np.stack([part(array).reshape(-1, *outputs.shape[1:]) for part in PARTS.values()], 1)
    parts = [as_numbers(part).ravel() for part in in_order(named, outputs)]
    if outputs.are_signals and (key := time_key(named, outputs.channels)) is not None:
        times = _rising(as_numbers(named[key]).ravel())
        if not replace(outputs, times=tuple(times)).covers(outputs.time).all():
            raise RunFailed(
                f"its results run from {times[0]:g} to {times[-1]:g} s, not from "
                f"{outputs.time[0]:g} to {outputs.time[-1]:g} s"
            )
        if any(len(part) not in (1, len(times)) for part in parts):
            raise RunFailed("the model returned outputs that differ in length from its times")
        return (
            np.array(np.broadcast_arrays(times, *parts)[1:]) @ interpolation(times, outputs.time).T
        )
    if outputs.lengths is None:
        return as_numbers(parts)
    if (lengths := tuple(map(len, parts))) != outputs.lengths:
        raise RunFailed(f"the model returned the lengths {lengths} instead of {outputs.lengths}")
    return np.array([np.pad(part, (0, max(lengths) - len(part)), "edge") for part in parts])


def _rising(times: Array) -> Array:
    """A run's times, with equal steps restored where printing has rounded them."""
    if not (np.diff(times) > 0).all():
        raise RunFailed("the times of its results do not rise from row to row")
    even = np.linspace(times[0], times[-1], len(times))
    return even if np.abs(times - even).max() < _ROUNDED * (even[1] - even[0]) else times


def conform(value: Any, outputs: Outputs) -> Array:
    """One run's result in the shape of ``outputs``."""
    shape = outputs.shape
    if is_plain(value, outputs):
        array = as_numbers(in_order(value, outputs))
    elif (array := _converted(value, outputs)).size == math.prod(shape) and array.ndim > 1:
        array = array.reshape(shape)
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
    #: Whether complex results are outputs, and not failures.
    complex: bool = False

    def select(self, value: Any) -> Returned:
        """A trial run's result as arrays, without the named items that are not asked for."""
        named = by_name(value)
        if named is None:
            return self._numbers(value)
        found = list(named.keys())
        if not all(isinstance(key, str) for key in found):
            raise InputError(f"the names of the model's outputs must be text, unlike {found}.")
        for name in self.names or ():
            if name not in found:
                raise InputError(f"model.outputs: no output '{name}'. {suggest(name, found)}")
        times = time_key(named, self.names or ())
        chosen = [*(self.names or found), *([times] if times else [])]
        return {key: self._numbers(named[key]) for key in chosen}

    def _numbers(self, value: Any) -> Array:
        return 1.0 * as_numbers(value, allow_complex=self.complex)

    def outputs(
        self, returned: Returned, excitation: Record | None, inputs: Mapping[str, Array]
    ) -> Outputs:
        """The outputs, from one result. Raises ``RunFailed`` if it is empty or not finite."""
        parts = list(returned.values()) if isinstance(returned, dict) else [returned]
        if not (parts and all(part.size for part in parts)):
            raise RunFailed("the model returned no numbers")
        if not all(np.isfinite(part).all() for part in parts):
            raise RunFailed("the output is not finite")
        if not isinstance(returned, dict):
            returned = self._named(returned, excitation, inputs)
        key = time_key(returned, self.names or ()) if len(returned) > 1 else None
        items = {name: part.squeeze() for name, part in returned.items() if name != key}
        for name, part in items.items():
            if part.ndim > 1:
                raise InputError(
                    f"the model's output {name} has the shape {part.shape}. Return a number or one "
                    "history under each name, or choose among them with model.outputs."
                )
        channels = [
            (name + ending, unit, part.size)
            for (name, part), unit in zip(items.items(), self.units_of(tuple(items)), strict=True)
            for ending in (PARTS if np.iscomplexobj(part) else [""])
        ]
        names, units, lengths = zip(*channels, strict=True)
        if (points := max(lengths)) == 1:
            if self.dt is not None:
                raise InputError(
                    "model.dt is for signals, but the model returned numbers. Remove it."
                )
            return Outputs(names, units)
        outputs = Outputs(
            names, units, points, self.dt, None, lengths if len(set(lengths)) > 1 else None
        )
        if key is not None:
            return outputs.at(_rising(returned[key].ravel()))
        if len(inputs.get(TIME, ())) == points:
            return replace(outputs.at(inputs[TIME]), lengths=outputs.lengths)
        if self.dt is None and excitation is not None and abs(points - len(excitation.values)) <= 1:
            return replace(outputs, dt=excitation.dt)
        return outputs

    def _named(
        self, array: Array, excitation: Record | None, inputs: Mapping[str, Array]
    ) -> dict[str, Array]:
        """A result without names as a number or a history for each channel."""
        names, flat = self.names, array.squeeze()
        if flat.ndim > 2 or (flat.ndim == 2 and len(flat) > flat.shape[1]):
            raise InputError(
                f"the model returned the shape {array.shape}. Signals are (time,) or "
                "(channel, time), with time as the longer axis: transpose them if need be."
            )
        driving = [*inputs.values(), *([] if excitation is None else [excitation.values])]
        as_long = any(abs(flat.size - len(history)) <= 1 for history in driving)
        listed = names is not None and len(names) == flat.size
        if flat.ndim < 2:
            is_history = self.dt is not None or (not listed and (as_long or len(names or ()) == 1))
            flat = flat.reshape(1, -1) if is_history else flat.ravel()
        if names is not None and len(names) != len(flat):
            raise InputError(
                f"model.outputs names {len(names)} outputs, but the model returned {len(flat)}."
            )
        return dict(zip(names or (f"y{n}" for n in range(1, len(flat) + 1)), flat, strict=True))

    def units_of(self, names: tuple[str, ...]) -> tuple[str, ...]:
        units = (self.units,) * len(names) if isinstance(self.units, str) else self.units
        if len(units) != len(names):
            raise InputError(
                f"model.units has {len(units)} entries for the {len(names)} outputs "
                f"{', '.join(names[:10])}. Give one for each, or one text for all."
            )
        return units
