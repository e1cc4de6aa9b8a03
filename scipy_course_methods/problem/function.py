"""A user's function of x, with scalar or vector values: counted, checked and batched."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import FLOAT, Vector, as_real, as_vector
from .calls import Calls, MapLike, Undefined
from .noise_level import NoiseLevel

BATCH_ENTRIES = 2**22  # points handed to the workers at once hold this many numbers: 32 MB


class Function:
    """Evaluates a user's function on copies of x and checks what comes back.

    Parameters
    ----------
    name, function, args
        The function, called as ``function(x, *args)``, and its name in messages.
    calls
        The run's counts and limits.
    scalar
        Whether values are numbers. Otherwise they are vectors, all as long as the first.
    count
        Told how many calls are about to be made. The default counts them in ``nfev``.
    workers
        A map-like callable that `values` spreads its calls over.
    flatten
        Whether an array of any shape counts as a vector.
    noise
        The model of the error in its values, if not the usual one.
    is_users
        False for a function of ours that calls the user's, which is guarded and recorded already.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        calls: Calls,
        *,
        scalar: bool = True,
        count: Callable[[int], None] | None = None,
        workers: MapLike | None = None,
        flatten: bool = False,
        noise: NoiseLevel | None = None,
        is_users: bool = True,
    ) -> None:
        self.name = name
        self.noise = noise or NoiseLevel(scalar)
        self.admits: Callable[[Vector], bool] | None = None  # elsewhere, `values` gives NaN
        self._call = (
            calls.guard_trials(name, function, args) if is_users else calls.guard(name, function)
        )
        self._count = count or calls.count_values
        self._scalar, self._flatten = scalar, flatten
        self._as_it_is = np.float64 if scalar else None  # the type of value that needs no check
        self._size: int | None = None
        self._calls, self._portable = calls, partial(calls.portable, function, args)
        self._map = None
        if workers is not None:
            self._map = calls.guard("workers", lambda *job: list(workers(*job)))

    def __call__(self, x: Vector) -> Any:
        """Return the value at x: a NumPy scalar or a new vector."""
        self._count(1)
        value = self._call(x.copy())
        return value if type(value) is self._as_it_is else self._checked(value)

    def values(self, points: Iterable[NDArray[Any]], size: int) -> Iterable[Any]:
        """Yield the values at fresh points of `size` entries, which the function may overwrite.

        The values at complex points stay complex.
        """
        remaining = iter(points)
        length = 1 if self._map is None else max(2, BATCH_ENTRIES // size)
        while batch := list(islice(remaining, length)):
            allowed = [self.admits is None or self.admits(point.real) for point in batch]
            check = self._checked if batch[0].dtype.kind == "f" else self._checked_complex
            batch = list(compress(batch, allowed))
            self._count(len(batch))
            found = iter(self._by_workers(batch) if self._map else map(self._call, batch))
            for is_allowed in allowed:
                value = next(found) if is_allowed else Undefined()
                yield np.nan if isinstance(value, Undefined) else check(value)

    def _by_workers(self, points: list[NDArray[Any]]) -> Any:
        assert self._map is not None
        evaluate, recording = partial(self._map, self._portable()), self._calls.recording
        return (
            evaluate(points) if recording is None else recording.batch(self.name, points, evaluate)
        )

    def along_axes(
        self, x: NDArray[Any], indices: list[int], entries: list[Any], length: int
    ) -> NDArray[Any]:
        """Return the values at x with one entry replaced at a time, as rows of this length."""
        found = np.empty((len(indices), length), x.dtype)
        if self._map is None and self.admits is None and x.dtype is FLOAT:
            for row, i in enumerate(indices):
                point = x.copy()
                point[i] = entries[row]
                self._count(1)
                value = self._call(point)
                found[row] = value if type(value) is self._as_it_is else self._checked(value)
            return found

        def points() -> Iterator[NDArray[Any]]:
            for i, entry in zip(indices, entries, strict=True):
                point = x.copy()
                point[i] = entry
                yield point

        for row, value in enumerate(self.values(points(), x.size)):
            found[row] = value
        return found

    def divide_by(self, unit: float) -> None:
        """Give all later values of a vector function in this unit."""
        checked = self._checked
        self._checked = lambda value: checked(value) / unit  # type: ignore[method-assign]

    @property
    def precision(self) -> float:
        """The relative error of the values."""
        return self.noise.precision

    def _checked(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (self._size,):
            return value.copy()
        if isinstance(value, float) and (self._scalar or self._size == 1):
            return np.float64(value) if self._scalar else np.array([value])
        dtype = getattr(value, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "fc":
            self.noise.note_type(float(np.finfo(dtype).eps))
        name = f"the value of {self.name}"
        if self._scalar:
            if isinstance(value, tuple) and len(value) == 2 and self.name == "fun":
                raise ValueError(
                    f"{name} must be a scalar, got a pair. If that is (f, gradient), pass jac=True."
                )
            array = as_real(name, value)
            if array.size != 1:
                raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
            return array.flat[0]
        if self._flatten and self._size is None and not np.size(value):
            return np.zeros(0)
        vector = as_vector(
            name, as_real(name, value).ravel() if self._flatten else value, self._size
        )
        self._size = vector.size
        return vector

    def _checked_complex(self, value: Any) -> Any:
        array = np.array(value, dtype=complex).reshape(-1)
        return array[0] if self._scalar else array
