"""Values as a layout in plain text and raw bytes, so that reading them runs no code."""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..problem.calls import Undefined

Encoded = tuple[str, bytes]

# The layouts of a plain number, of a call where f is undefined, and of a value that is not kept.
FLOAT, UNDEFINED, NOT_STORED = "float", "undefined", "not stored"
# The most bytes of a stored value; with its argument it must fit in SQLite's row of 1e9.
LARGEST = 400_000_000
_DOUBLE = struct.Struct("<d")  # the bytes of a plain number: a little-endian double


def encode(value: Any) -> Encoded:
    """Return a value's layout and bytes. An operator, or a huge or malformed value, has none.

    The type and the order in memory are kept: they decide the noise level and the rounding.
    """
    if isinstance(value, float):
        return FLOAT, _DOUBLE.pack(value)
    if isinstance(value, Undefined):
        return UNDEFINED, b""
    try:
        layout, data = _sparse(value) if sparse.issparse(value) else _dense(value)
    except (TypeError, ValueError, RuntimeError):  # the solver will say what is wrong with it
        return NOT_STORED, b""
    return (layout, data) if len(data) <= LARGEST else (NOT_STORED, b"")


def _dense(value: Any) -> Encoded:
    array = np.asarray(value)
    if array.dtype.kind not in "fciub":
        raise TypeError
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        array = array.astype(np.result_type(array, float))
    by_columns = array.ndim == 2 and array.copy("K").flags.fnc
    shape = " ".join(map(str, array.shape))
    data = array.tobytes("F") if by_columns else array.tobytes()
    return f"{'F' if by_columns else 'C'} {array.dtype.str} {shape}", data


def _sparse(value: Any) -> Encoded:
    matrix = sparse.csr_array(value)
    rows, columns = matrix.shape
    entries = matrix.data.astype("<f8", casting="same_kind")
    places = np.concatenate([matrix.indices, matrix.indptr]).astype("<i8")
    return f"CSR <f8 {rows} {columns} {entries.size}", entries.tobytes() + places.tobytes()


def decode(layout: str, data: bytes) -> Any:
    """Return the value that `encode` was given, as a number, an array or a CSR array."""
    if layout == FLOAT:
        return np.float64(_DOUBLE.unpack(data)[0])
    if layout == UNDEFINED:
        return Undefined()
    order, kind, *lengths = layout.split()
    shape = [int(length) for length in lengths]
    if order != "CSR":
        entries = np.frombuffer(data, kind)  # which refuses a type that holds objects
        return entries.reshape(shape, order="F" if order == "F" else "C").copy("K")
    count = shape.pop()
    places = np.frombuffer(data, "<i8", offset=8 * count)
    parts = np.frombuffer(data, "<f8", count), places[:count], places[count:]
    matrix = sparse.csr_array(parts, shape=tuple(shape), copy=True)
    matrix.check_format(full_check=True)
    return matrix


def fingerprint(value: Any) -> str:
    """Return a hash of the numbers and names in a value. Of a function it sees only that it is."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, Bounds | LinearConstraint | NonlinearConstraint):
        value = vars(value)
    if isinstance(value, Mapping):
        for name in sorted(value.keys() - {"args"}, key=str):  # data show in the values of f
            yield str(name).encode()
            yield from _parts(value[name])
    elif isinstance(value, list | tuple):
        yield b"%d items" % len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, Number | np.ndarray) or sparse.issparse(value):
        layout, data = encode(value)
        yield from (layout.encode(), data)
    elif isinstance(value, str | type | None):
        yield str(getattr(value, "__name__", value)).encode()
    else:
        yield b"a function" if callable(value) else type(value).__name__.encode()
