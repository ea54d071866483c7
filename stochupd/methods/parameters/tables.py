"""The tables ``[observations]`` and ``[likelihood]`` of method "parameters"."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from stochupd.campaign.observations import ObservationsTable, Observed
from stochupd.campaign.priors import PriorTable
from stochupd.core.arrays import Array
from stochupd.core.errors import InputError, suggest
from stochupd.core.limits import MAX_FILE_BYTES, MAX_SAMPLES
from stochupd.core.table import NumberIsConstant, Table
from stochupd.likelihoods.misfits import ModalLayout
from stochupd.methods.parameters.data import Synthetic
from stochupd.methods.parameters.errors import ALL
from stochupd.models.simulator import Outputs, Simulator


def _one_stands_for_all(given: Any) -> Any:
    by_output = isinstance(given, dict) and not given.keys() <= PriorTable.model_fields.keys()
    return given if by_output else {ALL: given}


_ForAll = BeforeValidator(_one_stands_for_all)


class SyntheticTable(Table):
    """Observations that the model itself makes, to try the method on."""

    parameters: dict[str, float]
    """The true value of each parameter that has a prior. The inference does not see them."""
    noise: Annotated[dict[str, NonNegativeFloat], _ForAll]
    """The Gaussian noise's standard deviation, as a share of each output's root mean square: one
    number, or a table by output."""
    count: int = Field(1, ge=1, le=MAX_SAMPLES)
    """How often the test is repeated."""

    def recipe(self, model: Simulator, truth: Mapping[str, float], measured: Outputs) -> Synthetic:
        """How ``model`` makes the ``measured`` outputs at ``truth``, unless they are too many."""
        if 8 * self.count * math.prod(measured.shape) > MAX_FILE_BYTES:
            raise InputError("observations.synthetic.count: so many tests would exceed 1 GiB.")
        return Synthetic(model, truth, self.noise, self.count)


class ParametersObservations(ObservationsTable):
    """What was measured on the structure. Several rows are repeated tests."""

    frequencies: list[PositiveFloat] | str | None = None
    """Measured natural frequencies in Hz, or the name of their array in file."""
    shapes: list[list[float]] | str | None = None
    """Their mode shapes at the model's sensors, at any scale: a list for each mode, or the name
    of a matrix in file that has a column for each mode."""
    synthetic: SyntheticTable | None = None
    """Used where no measurement is given."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        from_file = isinstance(self.frequencies, str) or isinstance(self.shapes, str)
        if from_file and self.file is None:
            raise ValueError(
                "frequencies and shapes name arrays, so give the file that holds them."
            )
        if self.shapes is not None and self.frequencies is None:
            raise ValueError("give the frequencies that go with the shapes.")
        if self.frequencies is not None:
            self.one_of("values", "frequencies", *([] if from_file else ["file"]))
            for key in ObservationsTable.model_fields.keys() - {"file", "values"}:
                if getattr(self, key) != ObservationsTable.model_fields[key].default:
                    raise ValueError(f"{key} does not apply to frequencies and shapes. Remove it.")
        elif not self.given and self.synthetic is None:
            raise ValueError("give file, values, frequencies or a synthetic table.")
        return self

    @property
    def stand_in(self) -> SyntheticTable | None:
        """The synthetic table, unless something was measured."""
        return None if self.given or self.frequencies is not None else self.synthetic

    def read_modes(self, layout: ModalLayout) -> tuple[Outputs, Observed]:
        """``frequencies`` and ``shapes``, as the outputs of so many of the model's modes."""
        frequencies = np.squeeze(self._array("frequencies"))
        modes, sensors = frequencies.size, len(layout.sensors)
        if frequencies.ndim > 1 or not modes:
            raise InputError("observations.frequencies should be one list of numbers.")
        require_modes(layout, modes, "observations.frequencies")
        if (self.shapes is None) == bool(sensors):
            raise InputError(
                "observations.shapes and the model's sensors go together. Give both or neither."
            )
        shapes = self._array("shapes") if sensors else np.empty((modes, 0))
        in_file = isinstance(self.shapes, str)
        if in_file:
            shapes = shapes.reshape(1, -1) if modes == 1 else shapes.T
        if shapes.shape != (modes, sensors):
            raise InputError(
                f"observations.shapes should have {'a column' if in_file else 'a list'} for each "
                f"of the {modes} frequencies, with a value for each of the {sensors} sensors."
            )
        return layout.outputs(modes), Observed(np.append(frequencies, shapes)[None], [])

    def _array(self, key: str) -> Array:
        given = getattr(self, key)
        if isinstance(given, str) and self.file is not None:
            from stochupd.io.arrays import read_arrays

            arrays = read_arrays(self.file)
            if given not in arrays:
                raise InputError(f"{self.file} has no array '{given}'. {suggest(given, arrays)}")
            if np.iscomplexobj(arrays[given]) or not np.isfinite(arrays[given]).all():
                raise InputError(f"{self.file}: '{given}' should hold real, finite numbers.")
            given = arrays[given]
        try:
            return np.array(given, dtype=float)
        except ValueError:
            raise InputError(f"observations.{key}: the lists differ in length.") from None


def require_modes(layout: ModalLayout, modes: int, place: str) -> None:
    if modes > layout.modes:
        raise InputError(f"{place}: {modes} modes were measured, but the model has {layout.modes}.")


class LikelihoodTable(Table):
    """Independent Gaussian errors between the model and the observations."""

    kind: Literal["gaussian", "modal"] | None = None
    """"gaussian" compares the outputs as they are. "modal" pairs modes by their shapes, and
    compares squared frequencies and shapes in relative terms. Default: "modal" for
    observations.frequencies, else "gaussian"."""
    sd: Annotated[dict[str, Annotated[PriorTable, NumberIsConstant]], _ForAll] | None = None
    """The errors' standard deviation: a number if it is known, or a prior to infer it. A table
    gives them by output; the key f covers f1, f2, ... with one deviation, and all covers the
    rest. Default: inferred, with priors scaled to the observations."""
    relative: bool = False
    """sd is a share of each output's observed RMS. A modal sd is always relative."""
    modes: PositiveInt | None = None
    """With kind "modal" and a table of tests: the number of measured modes, if the model has more.
    """

    @model_validator(mode="after")
    def _positive_deviations(self) -> Self:
        for key, one in (self.sd or {}).items():
            lowest = one.distribution().support()[0] if one.constant is None else one.constant
            if lowest < 0 or one.constant == 0:
                name = "sd" if key == ALL else f"sd.{key}"
                raise ValueError(f"{name} must be positive, and a prior for it must stay above 0.")
        if self.relative and self.sd is None:
            raise ValueError("relative says how to read sd. Give sd too.")
        if self.modes is not None and self.kind != "modal":
            raise ValueError('modes needs kind = "modal".')
        return self

    def deviations(self) -> dict[str, Any] | None:
        """A number or a SciPy prior for each key."""
        if self.sd is None:
            return None
        return {key: one.constant or one.distribution() for key, one in self.sd.items()}
