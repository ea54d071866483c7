"""A check of a .mat file's elements. SciPy trusts them, and crashes on a damaged file."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from stochupd.io.text import check_size, read_bytes

_HEADER_BYTES = 128
# The codes of MAT-File Format, version 5: the types of elements, and the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800


def check_mat_layout(path: Path) -> None:
    """Raise ValueError if the file is damaged, and refuse it if it unpacks beyond the limit."""
    content = memoryview(read_bytes(path))
    order = {b"IM": "<", b"MI": ">"}.get(bytes(content[_HEADER_BYTES - 2 : _HEADER_BYTES]))
    if order is None:  # Version 4, which has no elements.
        return
    size = 0
    for kind, body in _elements(content[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, length = struct.unpack(f"{order}II", stream.decompress(body, 8))
            size += length
            check_size(path, size, " once unpacked")
            body = memoryview(stream.decompress(stream.unconsumed_tail, length + 1))
        if kind != _MATRIX:
            raise ValueError("a variable is not an array")
        _check_array(body, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element."""
    at = 0
    while at + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # Up to four bytes fit in the tag itself.
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + length > len(content):
            raise ValueError("a variable is cut short")
        yield kind, content[at + 8 : at + 8 + length]
        at += 8 + length + (0 if kind == _COMPRESSED else -length % 8)


def _check_array(body: memoryview, order: str) -> None:
    if not len(body):
        return
    parts = list(_elements(body, order))
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    array_class = flags & 0xFF
    nested = [part for kind, part in parts if kind == _MATRIX]
    plain = sum(kind in _PLAIN_TYPES for kind, _ in parts)
    if array_class in {_FUNCTION, _OPAQUE}:
        valid = True
    elif array_class in {_CELL, _STRUCT, _OBJECT}:
        shape = struct.unpack_from(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        valid = 0 <= math.prod(shape) <= len(body)
    else:  # Flags, shape and name, then the values: a sparse matrix has two lists of indices too.
        expected = 4 + 2 * (array_class == _SPARSE) + bool(flags & _COMPLEX_FLAG)
        valid = plain >= expected and not nested
    if not valid or plain + len(nested) < len(parts):
        raise ValueError("the parts of an array do not fit together")
    for part in nested:
        _check_array(part, order)
