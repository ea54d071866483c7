"""Lists in messages."""

from collections.abc import Sequence

_LONGEST_ITEM = 60


def first_few(texts: Sequence[str], total: int) -> str:
    """``texts``, which are the first of ``total``, and how many more there are."""
    more = f" and {total - len(texts):,} more" if total > len(texts) else ""
    return ", ".join(texts) + more


def listing(items: Sequence[object], shown: int = 8) -> str:
    """The first ``shown`` of ``items``, each cut to a length that suits a message."""
    return first_few([str(item)[:_LONGEST_ITEM] for item in items[:shown]], len(items))
