"""The answer of method "hierarchical", in plain words."""

from stochupd.io.store.view import StoreView, texts
from stochupd.methods.sentences import interval_key, variation_sentences


def answer(store: StoreView) -> tuple[str, list[str]]:
    stored, summary = store.dataset("hyper_distribution"), store.summary
    count = summary["segments"] - len(summary["segments_left_out"])
    return (
        f"This is how the parameters vary among {count:,} segments of the records. "
        + interval_key(store),
        variation_sentences(
            store, texts(stored["parameter"]), texts(stored["parameter_units"]), "correlation"
        ),
    )
