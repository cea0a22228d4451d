"""Sixteen small matrices at once. A matrix of lanes is a C-contiguous array (rows, columns, WIDTH)."""

from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.lanes import Lanes, greater, put_row, row, spread, sqrt
from orekit_iod.kernels.vectors import Array


@inline
def at(matrix: Array, i: int, j: int) -> Lanes:
    return row(matrix, i * matrix.shape[1] + j)


@inline
def put(matrix: Array, i: int, j: int, value: Lanes) -> None:
    put_row(matrix, i * matrix.shape[1] + j, value)


@inline
def add(matrix: Array, i: int, j: int, value: Lanes) -> None:
    put(matrix, i, j, at(matrix, i, j) + value)


@helper
def multiply(a: Array, b: Array, out: Array) -> None:
    """As many rows and columns of the product as `out` has."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = spread(0.0)
            for k in range(len(b)):
                value += at(a, i, k) * at(b, k, j)
            put(out, i, j, value)


@inline
def solve_each(matrix: Array, vector: Array) -> None:
    """Solve symmetric systems in place, as `cholesky` does one. The factor's diagonal is left as its reciprocal."""
    size = len(matrix)
    for i in range(size):
        value = row(vector, i)
        for j in range(i + 1):
            rest = at(matrix, i, j)
            for k in range(j):
                rest -= at(matrix, i, k) * at(matrix, j, k)
            if j < i:
                put(matrix, i, j, rest * at(matrix, j, j))
                value -= at(matrix, i, j) * row(vector, j)
            else:
                put(matrix, i, i, 1.0 / sqrt(greater(1e-15 * at(matrix, i, i), rest)))
        put_row(vector, i, value * at(matrix, i, i))
    for i in range(size - 1, -1, -1):
        value = row(vector, i)
        for k in range(i + 1, size):
            value -= at(matrix, k, i) * row(vector, k)
        put_row(vector, i, value * at(matrix, i, i))
