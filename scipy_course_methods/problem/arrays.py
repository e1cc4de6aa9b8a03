"""Array types, the reductions of the inner loops, and checks of the arrays that users hand in."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array; the classes share no public type in SciPy 1.11
Product: TypeAlias = Callable[[Vector], Vector]  # v -> B v

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
# NumPy and SciPy each bring a BLAS with its own threads. SciPy's is quicker to call, but from this
# many entries it starts its threads, which then fight those of the user's NumPy code for the cores.
THREADED_FROM = 9000
FLOAT = np.dtype(float)

# The three reductions give NumPy scalars, so dividing by one yields inf or NaN and never raises.
dot: Callable[[Vector, Vector], float] = np.ndarray.dot


def norm(vector: Vector) -> float:
    """Return the Euclidean norm, free of overflow and underflow."""
    return np.float64(blas.dnrm2(vector))


def largest(vector: Vector) -> float:
    """Return the infinity norm; NaN if any entry is NaN."""
    quick = vector.size < THREADED_FROM and blas.dasum(vector) < math.inf  # idamax skips NaN
    size: float = (
        abs(vector[blas.idamax(vector)]) if quick else np.maximum(vector.max(), -vector.min())
    )
    return size


def is_finite(vector: Vector) -> bool:
    """Return whether every entry is finite."""
    quick = vector.size < THREADED_FROM and blas.dasum(vector) < math.inf
    return bool(quick or np.isfinite(vector).all())


def add_multiple(total: Vector, factor: float, vector: Vector) -> None:
    """Add factor * vector to a contiguous `total` in one pass, in pieces that start no threads."""
    for start in range(0, total.size, THREADED_FROM):
        piece = total[start : start + THREADED_FROM]
        blas.daxpy(vector[start : start + THREADED_FROM], piece, piece.size, factor)


def row_norms(rows: Matrix) -> Vector:
    """Return the Euclidean norm of each row."""
    norms: Vector = (
        np.abs(rows[:, 0]) if rows.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", rows, rows))
    )
    return norms


_FIRST_NUMBERS = np.random.default_rng(0).uniform(-1.0, 1.0, 1000)


def pseudo_random(size: int) -> Vector:
    """Return fixed numbers in (-1, 1) that share no symmetry with any problem."""
    if size <= _FIRST_NUMBERS.size:  # making a generator takes 20 microseconds
        return _FIRST_NUMBERS[:size].copy()
    return np.random.default_rng(0).uniform(-1.0, 1.0, size)


def as_real(name: str, value: Any) -> NDArray[np.float64]:
    """Return a float64 copy of `value`, or raise an error that names it."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiub" or (
            array.dtype.kind == "O" and all(item is not None for item in array.flat)
        ):
            return array.astype(float)
        if array.dtype.kind == "c" and _is_real_to_rounding(array):
            return array.real.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers, got {describe(value)}")


def _is_real_to_rounding(array: NDArray[Any]) -> bool:
    """Return whether the imaginary parts are what rounding leaves in a form like ``vdot(z, z)``."""
    precision, size = np.finfo(array.dtype).eps, np.abs(array.real).max(initial=0.0)
    floor = 100 * precision if array.size == 1 else 0.0  # a lone value may pass through 0
    return not (np.abs(array.imag) > precision**0.5 * size + floor).any()


def as_vector(name: str, value: Any, size: int | None = None, copy: bool = True) -> Vector:
    """Return `value` as a 1-D array, new if `copy`.

    A scalar, a row and a column count as one, and so does any array of `size` entries.
    """
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (size,):
        return value.copy() if copy else value
    array = as_real(name, value)
    if array.size not in (max(array.shape, default=1), size) or not array.size:
        raise ValueError(
            f"{name} must be a vector with at least one entry, got shape {array.shape}"
        )
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have shape ({size},), got shape {array.shape}")
    return array.reshape(-1)


def as_matrix(name: str, value: Any, rows: int | None, columns: int) -> Matrix | Sparse:
    """Return `value` as a new dense or CSR array; `rows=None` allows any number of rows."""
    matrix: Any
    if type(value) is np.ndarray and value.dtype is FLOAT:
        matrix = np.array(value, ndmin=2)
    elif sparse.issparse(value):
        matrix = sparse.csr_array(value, dtype=float, copy=True)
    else:
        matrix = np.atleast_2d(as_real(name, value))
    if matrix.ndim != 2 or matrix.shape[1] != columns or rows not in (None, matrix.shape[0]):
        expected = f"({'m' if rows is None else rows}, {columns})"
        raise ValueError(f"{name} must have shape {expected}, got shape {matrix.shape}")
    return matrix


def require_finite(name: str, array: Matrix | Sparse) -> None:
    """Raise a ValueError if a dense or sparse array holds NaN or inf."""
    entries = array if isinstance(array, np.ndarray) else array.data
    if np.count_nonzero(np.isfinite(entries)) < entries.size:
        raise ValueError(f"{name} must be finite, got {entries[~np.isfinite(entries)][0]} in it")


def describe(value: object) -> str:
    """Return a short account of a value, for an error message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def finite_vector(name: str, value: Any, size: int | None = None) -> Vector:
    """Return `value` as by `as_vector`, refusing NaN and inf."""
    vector = as_vector(name, value, size)
    if np.iscomplexobj(value):  # whoever starts from a complex x expects it to stay complex
        raise ValueError(f"{name} must hold real numbers, got {describe(value)}")
    require_finite(name, vector)
    return vector
