"""Bayesian and stochastic model updating in structural dynamics.

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochupd import figures
    from stochupd.commands.campaign import Campaign
    from stochupd.commands.result import Result, open
    from stochupd.commands.run import run
    from stochupd.commands.tmcmc import tmcmc
    from stochupd.core.errors import InputError, RunError
    from stochupd.distributions.marginals import StaircaseFamily
    from stochupd.distributions.predictive import JointDistribution

__version__ = "0.1.0"
__all__ = [
    "Campaign",
    "InputError",
    "JointDistribution",
    "Result",
    "RunError",
    "StaircaseFamily",
    "figures",
    "open",
    "run",
    "tmcmc",
]

_HOMES = {
    "Campaign": "commands.campaign",
    "InputError": "core.errors",
    "JointDistribution": "distributions.predictive",
    "Result": "commands.result",
    "RunError": "core.errors",
    "StaircaseFamily": "distributions.marginals",
    "open": "commands.result",
    "run": "commands.run",
    "tmcmc": "commands.tmcmc",
}


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("stochupd.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'stochupd' has no attribute {name!r}")
    return getattr(import_module(f"stochupd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
