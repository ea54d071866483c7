"""What makes a store belong to one campaign: its settings and the contents of its files."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stochupd.campaign.function_hash import hash_function
from stochupd.campaign.methods.base import MethodTables
from stochupd.campaign.models.base import ModelTable
from stochupd.core.errors import InputError

#: Keys that may change between a run and its resumption, since finished steps stay valid.
FREE_KEYS = frozenset(
    {
        "cluster",
        "title",
        "model.logs",
        "manifold.max_points",
        "model.max_failed",
        "model.timeout",
        "sampler.max_evaluations",
        "sampler.max_seconds",
        "simulation.max_runs",
    }
)


#: Values written into a campaign stay in its store, so that `predict` can rebuild it.
_INLINE_VALUES = 20_000


def hash_path(path: Path) -> str:
    """SHA-256 of a file, or of a folder's names and files (hidden ones aside)."""
    if not path.exists():
        raise InputError(f"{path}: no such file. Paths start from the campaign file's folder.")
    try:
        if not path.is_dir():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        digest = hashlib.sha256()
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith(".") and entry.name != "__pycache__":
                digest.update(f"{entry.name}:{hash_path(entry)}".encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    return digest.hexdigest()


def _as_json(value: Any, path_as: Callable[[Path], str], inline: int = 0) -> Any:
    """Arrays of up to ``inline`` numbers are written out; of larger ones only a hash is kept."""
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not None}
        return {key: _as_json(item, path_as, inline) for key, item in given.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, path_as, inline) for item in value]
    if isinstance(value, np.ndarray) and 0 < value.size <= inline:
        return value.tolist()
    if isinstance(value, Path):
        return path_as(value)
    if isinstance(value, np.ndarray):
        return f"<array {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}>"
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return f"<function {name} {hash_function(value)}>"
    return value


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if key in FREE_KEYS:
        return
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else name)
    else:
        yield key, value


def describe(tables: MethodTables) -> dict[str, Any]:
    """The root attributes ``campaign``, ``input_hashes`` and ``identity``."""
    hashes: dict[str, str] = {}

    def content(path: Path) -> str:
        if str(path) not in hashes:
            hashes[str(path)] = hash_path(path)
        return f"sha256:{hashes[str(path)]}"

    identity = dict(_flatten(_as_json(tables.model_dump(exclude={"cluster"}), content)))
    for path in tables.other_inputs():
        key = f"model file {path.name}"
        identity[key] = identity.get(key, "") + content(path)  # Packages repeat file names.
    return {
        "campaign": _as_json(tables.model_dump(), str, _INLINE_VALUES),
        "input_hashes": hashes,
        "identity": identity,
    }


def model_identity(model: ModelTable) -> dict[str, Any]:
    """What decides a model's outputs, to tell whether two campaigns can share its runs."""
    identity = dict(_flatten({"model": _as_json(model.model_dump(), _content)}))
    return identity | {"the model's files": "".join(map(_content, model.other_inputs()))}


def _content(path: Path) -> str:
    return f"sha256:{hash_path(path)}"


def first_difference(stored: dict[str, Any], identity: dict[str, Any]) -> str | None:
    for key in {**identity, **stored}:
        before, now = stored.get(key), identity.get(key)
        if before == now:
            continue
        if str(before).startswith(("sha256:", "['sha256:", "<")) and now is not None:
            return f"the content of {key} has changed"
        before, now = ("not set" if value is None else value for value in (before, now))
        return f"{key} was {before} and is now {now}"
    return None


def require_same(stored: dict[str, Any], identity: dict[str, Any], store: Path) -> None:
    """Refuse a store that another campaign wrote, naming the first difference."""
    if change := first_difference(stored, identity):
        raise InputError(
            f"{store} belongs to another campaign: {change}. "
            "Give another --out, or delete the store to start afresh."
        )
