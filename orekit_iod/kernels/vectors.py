"""Three-vectors as tuples, which cost no allocation. The components may be floats or lanes."""

import math
from typing import Any, TypeAlias

from numpy.typing import NDArray

from orekit_iod.kernels.jit import inline

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = tuple[Any, Any, Any]


@inline
def take(values: Array, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@inline
def put_state(state: Array, position: Vector, velocity: Vector) -> None:
    state[0], state[1], state[2] = position
    state[3], state[4], state[5] = velocity


@inline
def dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def scaled(a: Vector, factor: Any) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def plus(a: Vector, b: Vector, factor: Any) -> Vector:
    """a + b·factor."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@inline
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inline
def unit(a: Vector) -> Vector:
    return scaled(a, 1.0 / norm(a))


@inline
def range_to_sphere(observer: Vector, direction: Vector, radius: float) -> float:
    """How far a line of sight runs until it leaves a sphere about Earth's centre. NaN if it never touches it."""
    along = dot(observer, direction)
    return math.sqrt(along * along + radius * radius - dot(observer, observer)) - along


@inline
def inner(a: Array, b: Array) -> float:
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@inline
def copy_into(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]
