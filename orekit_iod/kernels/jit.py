"""How kernels are compiled, cached and called. It leans on Numba's private parts, hence the upper bound on Numba.

Raise that bound only once the tests pass on the new release. A kernel is cached by the hash of all its sources, since
Numba's own cache watches one file and would miss a change in another. A checksum reveals a damaged entry.
"""

import _signal as signal  # The public module turns each handler into an enum, which costs more than a brief kernel.
import ast
import hashlib
import logging
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from numba import config, njit, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from orekit_iod.kernels import interrupts
from orekit_iod.kernels.signatures import declared_types

Function = TypeVar("Function", bound=Callable[..., Any])
_ROOT = Path(__file__).parents[2]
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
if config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("the kernels of orekit-iod run only compiled. Unset NUMBA_DISABLE_JIT for this program.")


def kernel(function: Function) -> Function:
    """An entry point: callable from Python and from other kernels, cached on disk, and free of the GIL."""
    return _as_kernel(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel that keeps the GIL, because it ends sooner than that could pass to another thread and back."""
    return _as_kernel(function, nogil=False)


def _as_kernel(function: Function, *, nogil: bool) -> Function:
    dispatcher = njit(nogil=nogil, pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    dispatcher.__class__ = _Kernel
    with suppress(RuntimeError):  # no folder is writable, so every run compiles
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """A function that only kernels may call. Unless it uses NumPy, it makes no arrays and counts no references.

    Those counts are atomic, so threads that share an array would queue for them.
    """
    return _as_helper(function, _nrt="np" in function.__code__.co_names)


def inline(function: Function) -> Function:
    """A small helper that allocates no arrays, and so needs no reference counts."""
    return _as_helper(function, forceinline=True, _nrt=False)


def _as_helper(function: Function, **options: bool) -> Function:
    dispatcher = njit(no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **options, **_OPTIONS)(function)
    dispatcher.__class__ = _Helper
    return cast(Function, dispatcher)


class _KernelLibrary(JITCodeLibrary):
    """Keeps a kernel's copies of its helpers to itself.

    Each copy is optimised apart, and may fuse other multiplications and additions. Numba would call whichever was
    loaded first, so the last digits would depend on what had run before, and on whether it came from the cache.
    """

    def _optimize_final_module(self) -> None:
        for linked in self._final_module.functions:
            if linked.linkage.name == "linkonce_odr" and "orekit_iod" in linked.name:
                linked.linkage = "internal"
        super()._optimize_final_module()


class _HelperLibrary(JITCodeLibrary):
    """Makes no machine code, since a helper runs only as a copy within a kernel."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Numba asks for it only to tell the machine code of its Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _KernelCompiler(Compiler):
    library_class: type[JITCodeLibrary] = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _HelperCompiler(_KernelCompiler):
    library_class = _HelperLibrary


class _Helper(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile the function anew for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Kernel(_Helper):
    """Holds Ctrl-C back until a result is whole. Numba runs Python code to wrap one, and crashes if that raises."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        interrupts.check()
        on_main_thread = threading.current_thread() is threading.main_thread()
        if not (on_main_thread and callable(handler := signal.getsignal(signal.SIGINT))):
            return super().__call__(*arguments, **keywords)
        held = []

        def hold(number: int, frame: Any) -> None:
            if global_compiler_lock.is_locked():  # compiling takes long, and can be stopped
                handler(number, frame)
            else:
                held.append((number, frame))

        try:
            signal.signal(signal.SIGINT, hold)
            return super().__call__(*arguments, **keywords)
        finally:
            signal.signal(signal.SIGINT, handler)
            if held:
                handler(*held.pop())

    def awaits_caching(self) -> bool:
        """Whether the cache lacks this kernel for the types that it declares, and could keep it."""
        return isinstance(self._cache, _Cache) and not self._cache.holds(declared_types(self.py_func), self.targetctx)


class _CheckedFiles(IndexDataCacheFile):
    """Takes a damaged file for a missing one. Damaged machine code would load and run, so it has a checksum."""

    def save(self, key: Any, data: Any) -> None:
        packed = dumps((key, data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling can raise anything
            digest, packed = super().load(key)
            if hashlib.sha256(packed).digest() == digest:
                saved_key, data = pickle.loads(packed)
                return data if saved_key == key else None  # two processes can give one file name to two kernels
        return None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return {key: name for key, name in super()._load_index().items() if _is_file_name(name)}
        return {}


def _is_file_name(name: str) -> bool:
    return name.isprintable() and Path(name).name == name


class _Cache(FunctionCache):
    """Numba's cache watches only a function's own file. This one also watches the kernels that the file imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        sources = b"".join(path.read_bytes() for path in sorted(_sources(Path(self._py_func.__code__.co_filename))))
        return *super()._index_key(signature, codegen), hashlib.sha256(sources).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that its compiler can do, of which machine code needs only the runtime."""
        rtsys.initialize(context)
        compiled = self._load_overload(signature, context)
        if compiled is None:
            announce()
        return compiled

    def holds(self, signature: Any, context: Any) -> bool:
        return self._index_key(signature, context.codegen()) in self._cache_file._load_index()

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk
            super().save_overload(signature, data)


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A file and all of the package's files that it imports, however the import is spelt."""
    names = []
    statements = [own for own in ast.parse(path.read_bytes()).body if not isinstance(own, ast.FunctionDef)]
    for node in chain.from_iterable(map(ast.walk, statements)):  # compiled functions cannot import
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), __package__)
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    files = [_ROOT.joinpath(*name.split(".")).with_suffix(".py") for name in names if name.startswith("orekit_iod.")]
    return frozenset([path]).union(*(_sources(file) for file in files if file.is_file()))


@cache
def announce() -> None:
    logging.getLogger(__name__).info("Compiling the numerical kernels. This happens once, in up to a minute.")
