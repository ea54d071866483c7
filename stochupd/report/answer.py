"""The answer and the state of a run, in plain words."""

import math
from collections.abc import Iterable, Mapping
from itertools import permutations
from typing import Any

from stochupd.io.store.reader import read_progress
from stochupd.report.source import Source, shown_units, texts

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


def rounded(value: float | None, sd: float | None = None) -> str:
    """``value`` down to the second digit of its deviation ``sd``, or else to four digits."""
    if value is None:
        return ""
    if not sd or not value:
        return f"{value:.4g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(magnitude - math.floor(math.log10(sd)) + 2, 2), 10)
    if -5 <= magnitude < 7:
        return f"{value:.{max(digits - magnitude - 1, 0)}f}"
    return f"{value:.{digits - 1}e}"


def answer(source: Source) -> tuple[str, list[str]]:
    """An opening paragraph, and a sentence for each finding."""
    if not source.complete:
        return _state(source), []
    opening, findings = _METHODS[source.method](source)
    if (more := len(findings) - _MOST_SENTENCES) > 1:
        findings = [*findings[:_MOST_SENTENCES], f"And {more} more: see below."]
    return opening, [*_selection(source.summary), *findings]


def _state(source: Source) -> str:
    status = source.summary["status"]
    state = _STATES.get(status, f"This run is {status}.")
    progress = read_progress(source.path)
    if status in ("running", "interrupted") and progress.get("activity"):
        stage = "" if progress.get("stage") is None else f", stage {progress['stage']}"
        beta = "" if progress.get("beta") is None else f", β = {progress['beta']:.3g}"
        state += f" Last seen: {progress['activity']}{stage}{beta}."
    if source.summary["estimates"]:
        state += " The values below show where it had got to, and are not results."
    return state


def _brackets(source: Source) -> str:
    key = f"Each value is a median, with the {source.ninety('interval')} in brackets."
    return key if source.credible else f"{key} Its width is set by ε, not by the data."


def _value(source: Source, name: str, *, root: bool = False, units: str | None = None) -> str:
    """A quantity's median with its interval, or with ``root`` those of its square root."""
    figures = source.summary["estimates"][name]
    points = [figures[key] for key in ("median", "q05", "q95")]
    if None in points:
        return "not determined"
    points = [math.sqrt(point) for point in points] if root else points
    median, lower, upper = (rounded(point, (points[2] - points[1]) / 3.3) for point in points)
    units = source.units_of(name) if units is None else units
    return f"{f'{median} {units}'.strip()} ({lower} to {upper})"


def _each_value(source: Source, names: Iterable[str]) -> list[str]:
    return [f"{name} is {_value(source, name)}." for name in names]


def _variation(source: Source, names: list[str], units: list[str]) -> list[str]:
    """A sentence on each varying parameter, and then on the other quantities."""
    estimates, sentences = source.summary["estimates"], []
    for name, unit in zip(names, map(shown_units, units), strict=True):
        parts = [
            f"{words} {_value(source, key, root=moment == 'variance', units=unit)}"
            for moment, words in (
                ("mean", "a mean of"),
                ("sd", "a standard deviation of"),
                ("variance", "a standard deviation of"),
            )
            if (key := f"{name}_{moment}") in estimates
        ]
        if parts:
            sentences.append(f"{name} has {' and '.join(parts)}.")
    moments = ("mean", "sd", "variance", "skewness", "kurtosis")
    told = {f"{name}_{moment}" for name in names for moment in moments}
    rho = "copula's correlation" if source.method == "distribution" else "correlation"
    pairs = {
        f"{symbol}_{one}_{other}": f"The {kind} between {one} and {other}"
        for symbol, kind in (("rho", rho), ("theta", "copula's θ"))
        for one, other in permutations(names, 2)
    }
    others = [name for name in estimates if name not in told]
    sentences += _each_value(source, (name for name in others if name not in pairs))
    links = [name for name in others if name in pairs]
    links.sort(key=lambda name: -abs(estimates[name]["median"] or 0))
    return sentences + [f"{pairs[name]} is {_value(source, name)}." for name in links]


def _distribution(source: Source) -> tuple[str, list[str]]:
    stored, count = source.dataset("densities"), source.dataset("observed_data").sizes["sample"]
    return (
        f"This is how the parameters vary among the {count:,} observed specimens or tests. "
        + _brackets(source),
        _variation(source, texts(stored["parameter"]), texts(stored["units"])),
    )


def _parameters(source: Source) -> tuple[str, list[str]]:
    opening = f"These are the structure's parameters, given the observations. {_brackets(source)}"
    return opening, _each_value(source, source.summary["estimates"])


def _hierarchical(source: Source) -> tuple[str, list[str]]:
    stored, summary = source.dataset("hyper_distribution"), source.summary
    count = summary["segments"] - len(summary["segments_left_out"])
    return (
        f"This is how the parameters vary among {count:,} segments of the records. "
        + _brackets(source),
        _variation(source, texts(stored["parameter"]), texts(stored["parameter_units"])),
    )


def _manifold(source: Source) -> tuple[str, list[str]]:
    summary = source.summary
    branches, dimension = summary["branches"], summary["manifold_dimension"]
    if dimension == 0 and branches == 1:
        opening = f"The data determine every parameter. {_brackets(source)}"
        return opening, _each_value(source, summary["estimates"])
    if dimension == 0:
        return (
            f"{branches} separate sets of parameters fit the data. The table averages over them, "
            "so its means may fit none.",
            _optima(source),
        )
    pieces = f", in {branches} separate branches" if branches > 1 else ""
    return (
        f"The data do not determine the parameters: {dimension} "
        f"{'combinations of them are' if dimension > 1 else 'combination of them is'} left open"
        f"{pieces}. No single set of values is the answer, so predict with all of them.",
        summary["open_combinations"],
    )


def _optima(source: Source) -> list[str]:
    stored = source.dataset("branches")
    names, sentences = texts(stored["parameter"]), []
    for weight, optimum in zip(*(stored[k].to_numpy() for k in ("weight", "optimum")), strict=True):
        values = (
            f"{name} = {value:.4g} {source.units_of(name)}".strip()
            for name, value in zip(names, optimum, strict=True)
        )
        sentences.append(f"With probability {weight:.3g}: {', '.join(values)}.")
    return sentences


def _selection(summary: Mapping[str, Any]) -> list[str]:
    if not (candidates := summary.get("candidates")):
        return []
    best = summary["best"]
    if summary["selected"] == "undecided":
        return [
            f"The evidence does not decide among the {len(candidates)} candidates: the lead of "
            f"{best} is within the sampler's noise. The values below are those of {best}."
        ]
    probability = candidates[best]["probability"]
    chance = "above 0.999" if probability > 0.999 else f"of {probability:.3f}"
    return [
        f"Of the {len(candidates)} candidates the evidence favours {best}, with a probability "
        f"{chance}. The values below are those of {best}."
    ]


_METHODS = {
    "distribution": _distribution,
    "parameters": _parameters,
    "hierarchical": _hierarchical,
    "manifold": _manifold,
}
