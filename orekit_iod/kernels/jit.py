"""How kernels are compiled and cached."""

import ast
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])
_ROOT = Path(__file__).parents[2]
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
    """A file and all of the package's files that it imports, however the import is spelt."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), __package__)
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    files = [_ROOT.joinpath(*name.split(".")).with_suffix(".py") for name in names if name.startswith("orekit_iod.")]
    return frozenset([path]).union(*(_sources(file) for file in files if file.is_file()))


@cache
def _announce() -> None:
    logging.getLogger(__name__).info("Compiling the numerical kernels. This happens once, and takes up to a minute.")
