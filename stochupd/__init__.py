"""Bayesian and stochastic model updating in structural dynamics.

The names in ``__all__`` are the public interface. They load on first use, so that importing the
package stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochupd import figures
    from stochupd.campaign.campaign import Campaign
    from stochupd.campaign.result import Result, open
    from stochupd.campaign.running import run
    from stochupd.core.errors import InputError, RunError
    from stochupd.distributions.predictive import JointDistribution
    from stochupd.methods.standalone import tmcmc

__version__ = "0.1.0"
__all__ = [
    "Campaign",
    "InputError",
    "JointDistribution",
    "Result",
    "RunError",
    "figures",
    "open",
    "run",
    "tmcmc",
]

_HOMES = {
    "Campaign": "campaign.campaign",
    "InputError": "core.errors",
    "JointDistribution": "distributions.predictive",
    "Result": "campaign.result",
    "RunError": "core.errors",
    "open": "campaign.result",
    "run": "campaign.running",
    "tmcmc": "methods.standalone",
}


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("stochupd.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'stochupd' has no attribute {name!r}")
    return getattr(import_module(f"stochupd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
