"""The answer and the state of a run, in plain words."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from stochupd.core.errors import InputError, suggest
from stochupd.io.store.reader import read_progress
from stochupd.io.store.view import StoreView
from stochupd.methods import METHODS

_MOST_SENTENCES = 8
_RESUME = "The same `stochupd run` command resumes it."
_STATES = {
    "queued": "This run is waiting in the queue, so there is no answer yet.",
    "running": "This run is still going, so there is no answer yet.",
    "interrupted": f"This run was interrupted before it had an answer. {_RESUME}",
    "stopped": "This run stopped before it had an answer, for the reason given in the warnings.",
    "budget_spent": "This run used up its budget before it reached the posterior. Raise the limit "
    "that the warnings name, and run it again to resume.",
    "stalled": "The sampler stalled before it reached the posterior.",
}


def answer(store: StoreView) -> tuple[str, list[str]]:
    """An opening paragraph, and a sentence for each finding."""
    if not store.complete:
        return _state(store), []
    # The name comes from a file, and must not choose an arbitrary module to import.
    if store.method not in METHODS:
        raise InputError(
            f"{store.path.name}: unknown method '{store.method}'. "
            f"{suggest(str(store.method), METHODS)}"
        )
    opening, findings = import_module(f"stochupd.methods.{store.method}.sentences").answer(store)
    if (more := len(findings) - _MOST_SENTENCES) > 1:
        findings = [*findings[:_MOST_SENTENCES], f"And {more} more: see below."]
    return opening, [*_selection(store.summary), *findings]


def _state(store: StoreView) -> str:
    status = store.summary["status"]
    state = _STATES.get(status, f"This run is {status}.")
    progress = read_progress(store.path)
    if status in ("running", "interrupted") and progress.get("activity"):
        stage = "" if progress.get("stage") is None else f", stage {progress['stage']}"
        beta = "" if progress.get("beta") is None else f", β = {progress['beta']:.3g}"
        state += f" Last seen: {progress['activity']}{stage}{beta}."
    if store.summary["estimates"]:
        state += " The values below show where it had got to, and are not results."
    return state


def _selection(summary: Mapping[str, Any]) -> list[str]:
    if not (candidates := summary.get("candidates")):
        return []
    best = summary["best"]
    if summary["selected"] == "undecided":
        return [
            f"The evidence does not decide among the {len(candidates)} candidates: the lead of "
            f"{best} is within the sampler's noise, or the effect of failed runs. The values "
            f"below are those of {best}."
        ]
    probability = candidates[best]["probability"]
    chance = "above 0.999" if probability > 0.999 else f"of {probability:.3f}"
    return [
        f"Of the {len(candidates)} candidates the evidence favours {best}, with a probability "
        f"{chance}. The values below are those of {best}."
    ]
