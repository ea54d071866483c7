"""The answer of method "distribution", in plain words."""

from stochupd.io.store.view import StoreView, texts
from stochupd.methods.sentences import interval_key, variation_sentences


def answer(store: StoreView) -> tuple[str, list[str]]:
    stored, count = store.dataset("densities"), store.dataset("observed_data").sizes["sample"]
    return (
        f"This is how the parameters vary among the {count:,} observed specimens or tests. "
        + interval_key(store),
        variation_sentences(
            store, texts(stored["parameter"]), texts(stored["units"]), "copula's correlation"
        ),
    )
