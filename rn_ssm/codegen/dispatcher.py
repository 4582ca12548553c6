"""numba's dispatcher, with a short first compilation and a notice of it.

numba makes each function a program of its own, with wrappers and machine code. It then copies the
function into every caller and optimises it again there, so the cost grows with the depth of the
calls. Here a function that compiled code calls is only lowered to LLVM's IR. It is optimised once,
as part of the function that Python calls.
"""

import functools
import gc
import inspect
import multiprocessing
import os
import sys
import threading
import time
from typing import Any

import numba
from numba.core import compiler, event
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

_NOTICE = "rn_ssm is compiling. This happens only once for each method, and takes 5 to 30 seconds."
# The notice comes once a process has compiled for this many seconds in all.
_PATIENCE = 1.0
_SIGNATURES: dict[tuple[Any, ...], Any] = {}


class _Subroutine(JITCodeLibrary):
    """IR that is only ever linked into a caller. Without these overrides it would just be slow."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Dispatcher(CPUDispatcher):
    """To Python, a function as `numba.njit` makes it. To compiled code, a subroutine."""

    @functools.cached_property
    def _numba_type_(self) -> Any:
        parameters = inspect.signature(self.py_func)
        lowered = functools.cache(self._lowered)

        def call(typing_context: Any, *positional: Any, **named: Any) -> tuple[Any, Any]:
            given = parameters.bind(*positional, **named).args
            result = lowered(tuple(map(numba.types.unliteral, given)))

            def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                context.add_linking_libs([result.library])
                return context.call_internal(builder, result.fndesc, signature, values)

            return result.signature, emit

        first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        listed = [first, *parameters.parameters.values()]
        call.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
        call.__name__ = self.__name__
        subroutine = intrinsic(call)
        self.typingctx.refresh()
        return self.typingctx.resolve_value_type(subroutine)

    def _lowered(self, types: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Subroutine(self.targetctx.codegen(), self.__name__)
        return compiler.compile_extra(
            self.typingctx, self.targetctx, self.py_func, types, None, flags, {}, library=library
        )


class _Compilation(event.Listener):
    """Says once why a call is slow, and spares it the collector's passes over numba's many objects.

    A function that is loaded from disk starts no event, and numba's lock lets one start at a time.
    """

    _patience = _PATIENCE
    _is_announced = False

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not isinstance(dispatcher, Dispatcher):
            return
        self._since = time.monotonic()
        self._timer = threading.Timer(self._patience, self._announce)
        self._timer.start()
        self._was_collecting = gc.isenabled()
        gc.disable()
        context = dispatcher.typingctx
        context.resolve_function_type = _remembering(context.resolve_function_type)

    def on_end(self, ended: event.Event) -> None:
        dispatcher = ended.data["dispatcher"]
        if not isinstance(dispatcher, Dispatcher):
            return
        del dispatcher.typingctx.resolve_function_type
        if self._was_collecting:
            gc.enable()
        self._timer.cancel()
        self._timer.join()
        self._patience -= time.monotonic() - self._since

    def _announce(self) -> None:
        is_quiet = os.environ.get("TQDM_DISABLE") or multiprocessing.parent_process()
        if not (self._is_announced or is_quiet):
            print(_NOTICE, file=sys.stderr, flush=True)
        self._is_announced = True


def _remembering(resolve: Any) -> Any:
    """numba tries every overload of `+` or `[]` at each use, in each pass of its type inference."""

    def resolved(function: Any, types: Any, named: Any) -> Any:
        if named or isinstance(function, str):  # a constant index is no type
            return resolve(function, types, named)
        key = (function, *types)
        if key not in _SIGNATURES:
            _SIGNATURES[key] = resolve(function, types, named)
        return _SIGNATURES[key]

    return resolved


event.register("numba:compile", _Compilation())
