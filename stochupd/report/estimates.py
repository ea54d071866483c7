"""The columns of the table of estimates, for the page and the terminal."""

from collections.abc import Mapping
from typing import Any

_STATISTICS = {"mean": "mean", "sd": "sd", "mpv": "most probable", "q05": "5 %", "q95": "95 %"}
_REFERENCES = {"truth": "synthetic truth", "hidden_draws": "its draws"}


def estimate_columns(summary: Mapping[str, Any]) -> dict[str, dict[str, float | None]]:
    """Each column by its heading, as values by quantity. A column may lack some quantities."""
    statistics = {
        heading: {name: estimate[key] for name, estimate in summary["estimates"].items()}
        for key, heading in _STATISTICS.items()
    }
    references = {heading: summary[key] for key, heading in _REFERENCES.items() if summary.get(key)}
    return statistics | references
