"""What the methods' sentences share.

Each method has a module ``sentences`` whose ``answer(store)`` returns an opening paragraph and a
sentence for each finding. The report imports it, so it must not import the method's numerics.
"""

import math
from collections.abc import Iterable
from itertools import permutations

from stochupd.io.store.view import StoreView, shown_units


def rounded(value: float | None, sd: float | None = None) -> str:
    """``value`` rounded at the second digit of its standard deviation, or else to four digits."""
    if value is None:
        return ""
    if not sd or not value:
        return f"{value:.4g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(magnitude - math.floor(math.log10(sd)) + 2, 2), 10)
    if -5 <= magnitude < 7:
        return f"{value:.{max(digits - magnitude - 1, 0)}f}"
    return f"{value:.{digits - 1}e}"


def interval_key(store: StoreView) -> str:
    """The sentence that explains the values in brackets."""
    key = f"Each value is a median, with the {store.ninety('interval')} in brackets."
    return key if store.credible else f"{key} Its width is set by ε, not by the data."


def _value(store: StoreView, name: str, *, root: bool = False, units: str | None = None) -> str:
    """A quantity's median with its interval, or with ``root`` those of its square root."""
    figures = store.summary["estimates"][name]
    points = [figures[key] for key in ("median", "q05", "q95")]
    if None in points:
        return "not determined"
    points = [math.sqrt(point) for point in points] if root else points
    median, lower, upper = (rounded(point, (points[2] - points[1]) / 3.3) for point in points)
    units = store.units_of(name) if units is None else units
    return f"{f'{median} {units}'.strip()} ({lower} to {upper})"


def value_sentences(store: StoreView, names: Iterable[str]) -> list[str]:
    return [f"{name} is {_value(store, name)}." for name in names]


def variation_sentences(
    store: StoreView, names: list[str], units: list[str], rho: str
) -> list[str]:
    """A sentence on each varying parameter, and then on the other quantities.

    ``rho`` is what to call the quantities ``rho_ONE_OTHER``.
    """
    estimates, sentences = store.summary["estimates"], []
    for name, unit in zip(names, map(shown_units, units), strict=True):
        parts = [
            f"{words} {_value(store, key, root=moment == 'variance', units=unit)}"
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
    pairs = {
        f"{symbol}_{one}_{other}": f"The {kind} between {one} and {other}"
        for symbol, kind in (("rho", rho), ("theta", "copula's θ"))
        for one, other in permutations(names, 2)
    }
    others = [name for name in estimates if name not in told]
    sentences += value_sentences(store, (name for name in others if name not in pairs))
    links = [name for name in others if name in pairs]
    links.sort(key=lambda name: -abs(estimates[name]["median"] or 0))
    return sentences + [f"{pairs[name]} is {_value(store, name)}." for name in links]
