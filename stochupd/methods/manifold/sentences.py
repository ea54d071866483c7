"""The answer of method "manifold", in plain words."""

from stochupd.io.store.view import StoreView, texts
from stochupd.methods.sentences import interval_key, value_sentences


def answer(store: StoreView) -> tuple[str, list[str]]:
    summary = store.summary
    branches, dimension = summary["branches"], summary["manifold_dimension"]
    if dimension == 0 and branches == 1:
        opening = f"The data determine every parameter. {interval_key(store)}"
        return opening, value_sentences(store, summary["estimates"])
    if dimension == 0:
        return (
            f"{branches} separate sets of parameters fit the data. The table averages over them, "
            "so its means may fit none.",
            _optima(store),
        )
    pieces = f", in {branches} separate branches" if branches > 1 else ""
    return (
        f"The data do not determine the parameters: {dimension} "
        f"{'combinations of them are' if dimension > 1 else 'combination of them is'} left open"
        f"{pieces}. No single set of values is the answer, so predict with all of them.",
        summary["open_combinations"],
    )


def _optima(store: StoreView) -> list[str]:
    stored = store.dataset("branches")
    names, sentences = texts(stored["parameter"]), []
    for weight, optimum in zip(*(stored[k].to_numpy() for k in ("weight", "optimum")), strict=True):
        values = (
            f"{name} = {value:.4g} {store.units_of(name)}".strip()
            for name, value in zip(names, optimum, strict=True)
        )
        sentences.append(f"With probability {weight:.3g}: {', '.join(values)}.")
    return sentences
