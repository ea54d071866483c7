"""The answer of method "parameters", in plain words."""

from stochupd.io.store.view import StoreView
from stochupd.methods.sentences import interval_key, value_sentences


def answer(store: StoreView) -> tuple[str, list[str]]:
    opening = f"These are the structure's parameters, given the observations. {interval_key(store)}"
    return opening, value_sentences(store, store.summary["estimates"])
