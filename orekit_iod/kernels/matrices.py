"""Sixteen small matrices at once. A matrix of lanes is a C-contiguous array (rows, columns, WIDTH)."""

import numpy as np

from orekit_iod.kernels.jit import helper, inline
from orekit_iod.kernels.lanes import WIDTH, Lanes, greater, put_row, row, spread, sqrt
from orekit_iod.kernels.vectors import Array

_LINE_FLOATS = 8  # in a cache line of 64 bytes


@inline
def at(matrix: Array, i: int, j: int) -> Lanes:
    return row(matrix, i * matrix.shape[1] + j)


@inline
def put(matrix: Array, i: int, j: int, value: Lanes) -> None:
    put_row(matrix, i * matrix.shape[1] + j, value)


@inline
def add(matrix: Array, i: int, j: int, value: Lanes) -> None:
    put(matrix, i, j, at(matrix, i, j) + value)


@inline
def copy_rows(source: Array, target: Array) -> None:
    """As many rows as the target has."""
    for k in range(target.shape[0] * target.shape[1]):
        put_row(target, k, row(source, k))


@helper
def zeros(rows: int, columns: int) -> Array:
    """A matrix that starts on a cache line, so that no load of its lanes is split between two."""
    size = rows * columns * WIDTH
    memory = np.zeros(size + _LINE_FLOATS)
    first = -np.intp(memory.ctypes.data // 8) % _LINE_FLOATS
    return memory[first : first + size].reshape(rows, columns, WIDTH)


@inline
def dot_rows(a: Array, i: int, b: Array, j: int) -> Lanes:
    value = spread(0.0)
    for k in range(a.shape[1]):
        value += at(a, i, k) * at(b, j, k)
    return value


@helper
def multiply(a: Array, b: Array, out: Array, rows: int) -> None:
    """The first rows of the product. Three are summed at a time, since each addition waits for the one before."""
    for top in range(0, rows, 3):
        middle = min(top + 1, rows - 1)
        bottom = min(top + 2, rows - 1)
        for j in range(out.shape[1]):
            first = second = third = spread(0.0)
            for k in range(len(b)):
                factor = at(b, k, j)
                first += at(a, top, k) * factor
                second += at(a, middle, k) * factor
                third += at(a, bottom, k) * factor
            put(out, top, j, first)
            put(out, middle, j, second)
            put(out, bottom, j, third)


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
