"""How kernels are compiled and cached."""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """An entry point: callable from Python and from other kernels, cached on disk, and free of the GIL."""
    dispatcher = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so every run compiles
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """A function that only kernels may call."""
    return cast(Function, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A small helper that allocates no arrays, and so needs no reference counts."""
    return cast(Function, njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function))


class _Cache(FunctionCache):
    """Numba's cache watches only a function's own file. This one also watches the kernels that the file imports."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        sources = b"".join(path.read_bytes() for path in sorted(_sources(Path(self._py_func.__code__.co_filename))))
        return *super()._index_key(signature, codegen), hashlib.sha256(sources).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce()
        return compiled


@cache
def _sources(path: Path) -> frozenset[Path]:
    names = re.findall(r"^from orekit_iod\.kernels\.(\w+) import", path.read_text(encoding="utf-8"), re.MULTILINE)
    return frozenset([path]).union(*(_sources(Path(__file__).with_name(f"{name}.py")) for name in names))


@cache
def _announce() -> None:
    logging.getLogger(__name__).info("Compiling the numerical kernels. This happens once, and takes up to a minute.")
