"""How the CPU kernels are compiled: once per precision, for any size, and cached on disk."""

import functools
import gc
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, compiler, event
from numba.core.registry import cpu_target
from torch import Tensor

from ..._checks import pass_on_signals, warn

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # These flags are all that vectorising needs, and they leave NaN intact.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def as_array(x: Tensor) -> Any:
    return (x.detach() if x.requires_grad else x).numpy()


def flat(x: Tensor) -> Any:
    """The memory of a contiguous tensor."""
    return as_array(x).ravel()


_Library: Any = getattr(codegen, "JITCodeLibrary", object)


class _Whole(_Library):
    """Code that is optimised as a whole, and not first function by function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _Fragment(_Whole):
    """Code that is only ever linked into a kernel.

    Numba optimises and assembles each function by itself, and again in each of its callers. This
    leaves both to the kernel, which saves about 40% of the compilation. The hook is private to
    Numba, so `_pipeline` tries it first.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "internal"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        super()._optimize_final_module()  # Finds nothing in use.


class _QuickCompiler(compiler.Compiler):
    """Compiles what Python can call as a `_Whole`, and the rest as a `_Fragment`."""

    def define_pipelines(self) -> Any:
        kind = _Fragment if self.state.flags.no_cpython_wrapper else _Whole
        self.state.library = kind(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


@functools.cache
def _pipeline() -> Any:
    """Our compiler, if Numba still has the private members that it uses; otherwise Numba's own."""
    try:
        library = _Fragment(cpu_target.target_context.codegen(), "fragment")
        library.enable_object_caching()
        library.add_ir_module(library.create_ir_module("empty"))
        library._optimize_final_module()
    except Exception as error:
        pass_on_signals(error)
        warn(
            f"Numba {numba.__version__} has changed a part that shortens compilation, so the CPU "
            f"kernels compile more slowly ({type(error).__name__}: {error})",
            RuntimeWarning,
        )
        return compiler.Compiler
    return _QuickCompiler


def _fragment(**options: Any) -> dict[str, Any]:
    own = {"pipeline_class": _pipeline(), "no_cpython_wrapper": True, "forceinline": True}
    return _OPTIONS | own | options


class _Announcer(event.Listener):
    """Says on a terminal, once, that kernels are compiling. A load from the cache is silent.

    It also pauses the garbage collector meanwhile. Compiling makes so many objects that the
    collector would walk through all of torch's several times.
    """

    told, holder = False, None

    def on_start(self, happening: Any) -> None:
        dispatcher = happening.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("ppa_torch."):
            return
        if gc.isenabled():
            self.holder = dispatcher
            gc.disable()
        if not self.told and sys.stderr and sys.stderr.isatty():
            _Announcer.told = True
            print(
                "ppa_torch is compiling CPU kernels, which takes some seconds for each kind of "
                "layer. They are then cached; `ppa-torch compile` does them all ahead.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.holder:
            self.holder = None
            gc.enable()


event.register("numba:compile", _Announcer())


@functools.cache
def _sources_checksum() -> int:
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), *folder.parent.glob("_layout.py")]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


def _cached(decorator: Callable[..., Any], function: Any) -> Any:
    """Cache ``function`` under a name that covers all the kernels' files. Numba looks only at the
    function's own file, and a kernel built from older helpers could write out of bounds.
    """
    function.__qualname__ += f"_{_sources_checksum():08x}"
    try:
        return decorator(cache=True)(function)
    except RuntimeError:  # No writable cache directory.
        return decorator()(function)


def kernel(function: Any) -> Any:
    """An entry point, called from Python."""
    return _cached(functools.partial(numba.njit, pipeline_class=_pipeline(), **_OPTIONS), function)


def callback(function: Any, name: str, signature: Any) -> Any:
    """A function that kernels call by its ``address``. It is compiled at once."""
    function.__qualname__, options = name, _OPTIONS | {"no_cfunc_wrapper": False, "_nrt": False}
    return _cached(functools.partial(numba.cfunc, signature, **options), function)


body = numba.njit(**_fragment())
"""Work on a range of rows, for `spread` to hand to threads, that allocates its own scratch."""
INNER = _fragment(_nrt=False)
inner = numba.njit(**INNER)
"""Any other part of a kernel. It allocates nothing, so its views need no reference counts."""
