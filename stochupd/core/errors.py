"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is wrong (exit status 2). Names the place, the cause and the remedy."""


class RunError(RuntimeError):
    """A run cannot go on, for a cause that the message names (exit status 1)."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put ``place`` before the message of an ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to ``word``, or else lists the choices."""
    known = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(word.casefold(), known, n=1):
        return f"Did you mean '{known[close[0]]}'?"
    return f"Choose from: {', '.join(known.values())}."
