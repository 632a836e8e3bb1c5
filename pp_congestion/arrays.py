"""Array types and the few array helpers that every layer uses."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# The names tell the reader what an array holds; numpy's stubs lose track of dtypes too often to check them.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Texts: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Columns:
    """Base of dataclasses whose fields are arrays of one length: a table without pandas' overhead."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Stack the parts, of which there is at least one."""
        return cls(**{f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)})


def texts(text: str | None, count: int) -> Texts:
    """An array that repeats one text."""
    return np.full(count, text, dtype=object)


def matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from entries, which are broadcast against each other. Duplicates add up."""
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    if not len(values):
        return sparse.csr_array(shape, dtype=values.dtype)
    return sparse.csr_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)


def sum_by(group: Ints, values: Any, count: int) -> Floats:
    """The sum of the values in each of the groups ``0 .. count - 1``; for a matrix, in each of its rows."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        if values.size > 100_000:  # a sparse product takes a moment to set up, but is then several times faster
            return (matrix(1.0, group, np.arange(len(group)), (count, len(group))) @ values.T).T
        cells = (np.arange(len(values))[:, None] * count + group).ravel()
        return sum_by(cells, values.ravel(), len(values) * count).reshape(len(values), count)
    return np.bincount(group, weights=values, minlength=count).astype(float, copy=False)


def largest_by(group: Ints, values: Floats) -> Ints:
    """The position of the largest value in each group, in the order of the groups."""
    order = np.lexsort((-values, group))
    return order[np.unique(group[order], return_index=True)[1]]


def equal_rows(marks: Floats) -> Ints:
    """A group for each row: the same for those that agree to about seven digits."""
    mantissa, exponent = np.frexp(marks * 1.2345)  # keeps round numbers away from the borders
    return np.unique(np.hstack([(mantissa * 2**23).round(), exponent]), axis=0, return_inverse=True)[1].ravel()
