"""An excitation: a record from a file, or a generated one."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from stochupd.core.table import InputPath, Table
from stochupd.models.record import Record


class MotionTable(Table):
    """A record. Give ``file`` or ``generated``."""

    file: InputPath | None = None
    """A PEER, K-NET, KiK-net, JMA, CSMIP or ESM record, or any table of numbers."""
    units: str | None = None
    """The units of the file's values, where it does not state them: g, gal, m/s2, ..."""
    dt: PositiveFloat | None = None
    """The time step in s: of a file that does not state it, or of a generated record."""
    column: PositiveInt | str | None = None
    """The component or column, by name or by number counting from 1."""
    remove_mean: bool = False
    """Subtract the record's mean."""
    scale: float = 1.0
    """A factor on the values."""
    start: float | None = Field(None, ge=0)
    """Leave out what comes before this time, in s from the first value."""
    end: PositiveFloat | None = None
    """Leave out what comes after this time, in s from the first value."""
    resample: PositiveFloat | None = None
    """A new time step in s. The record is filtered first if the step gets longer."""
    generated: Literal["type_ii", "white_noise"] | None = None
    """A synthetic record instead of a file."""
    seed: int = Field(1, ge=0)
    """The seed of a generated record."""
    duration: PositiveFloat | None = None
    """The length of a generated record in s."""
    rms: PositiveFloat | None = None
    """The root mean square of white noise."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.one_of("file", "generated")
        return self

    def record(self, *, force: bool = False) -> Record:
        """The ground acceleration in m/s², or with ``force`` a force in N."""
        if self.file is None:
            from stochupd.models import motions

            duration, dt = self.duration or 40.0, self.dt or 0.01
            if self.generated == "type_ii":
                record = motions.type_ii_motion(self.seed, duration, dt)
            else:
                record = motions.white_noise(self.seed, duration, dt, self.rms or 1.0)
            return Record(record.values * self.scale, record.dt, record.description)
        from stochupd.io.tables import read_table

        values = read_table(self.file).values
        factor = {"g": 9.80665, "gal": 0.01}.get(self.units or "", 1.0) * self.scale
        return Record(
            values[:, -1] * factor, self.dt or values[1, 0] - values[0, 0], self.file.name
        )
