"""``umbridge = "http://host:4242"``."""

from typing import Any
from urllib.parse import urlsplit

from pydantic import Field, JsonValue, ValidationInfo, field_validator

from stochupd.campaign.models.outputs import RunningModel
from stochupd.models.adapters.umbridge import UmbridgeSimulator
from stochupd.models.simulator import Simulator


class UmbridgeModel(RunningModel):
    """A model behind a UM-Bridge server."""

    umbridge: str
    """The server's address, such as ``"http://localhost:4242"``."""
    name: str | None = None
    """The model's name on the server, if that has several."""
    inputs: list[str] = Field(default_factory=list, validate_default=True)
    """The parameters in the order that the server takes them. Left out: as in ``[parameters]``."""
    config: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings that are passed to the model with every run."""

    @field_validator("umbridge")
    @classmethod
    def _is_address(cls, address: str) -> str:
        parts = urlsplit(address)
        if parts.scheme not in {"http", "https"} or not parts.hostname or parts.port == 0:
            raise ValueError('give the address in full, as in "http://localhost:4242".')
        if parts.username is not None:
            raise ValueError("leave the user and password out: the store keeps the address.")
        return address

    @field_validator("inputs")
    @classmethod
    def _as_in_the_campaign(cls, inputs: list[str], info: ValidationInfo) -> Any:
        return inputs or list((info.context or {}).get("parameters", ()))

    def simulator(self) -> Simulator:
        return UmbridgeSimulator(
            self.umbridge, self.name, self.inputs, self.config, self.naming(self.dt), self.timeout
        )
