"""Array types that state their rank, so that a kernel can be compiled from its annotations before it is called."""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, get_type_hints

from numba import types
from numpy.typing import NDArray

Floats1D: TypeAlias = Annotated[NDArray[Any], types.float64[::1]]
Floats2D: TypeAlias = Annotated[NDArray[Any], types.float64[:, ::1]]
Floats3D: TypeAlias = Annotated[NDArray[Any], types.float64[:, :, ::1]]
Floats4D: TypeAlias = Annotated[NDArray[Any], types.float64[:, :, :, ::1]]
Floats5D: TypeAlias = Annotated[NDArray[Any], types.float64[:, :, :, :, ::1]]
Ints1D: TypeAlias = Annotated[NDArray[Any], types.int64[::1]]
Ints2D: TypeAlias = Annotated[NDArray[Any], types.int64[:, ::1]]
Flags2D: TypeAlias = Annotated[NDArray[Any], types.boolean[:, ::1]]
_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean}


def declared_types(annotated: Callable[..., Any]) -> tuple[types.Type, ...]:
    """Numba's types of a function's arguments, or of a named tuple's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> types.Type:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    return _NUMBERS[hint] if hint in _NUMBERS else types.BaseTuple.from_types(declared_types(hint), hint)
