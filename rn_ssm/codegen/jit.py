"""LLVM IR to machine code for this CPU, and the numba side of calling it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from rn_ssm.arrays import Floats
from rn_ssm.codegen.cache import SourceKeyedCache
from rn_ssm.codegen.dispatcher import Dispatcher

ENTRY = "kernel"
_CACHE_LINE = 64


class Kernel(NamedTuple):
    """A generated function. Its address is valid for as long as the engine is referenced."""

    address: int
    engine: Any


@functools.cache
def host() -> tuple[str, str]:
    """The CPU's name and features. numba's two settings override them, for it and for us."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = numba.config.CPU_NAME
    if name is None:
        name = llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return name, features


@functools.cache
def register_width() -> int:
    """How many doubles to treat as one vector register."""
    return 8 if "+avx512f" in host()[1] else 4


@functools.lru_cache(maxsize=256)
def assemble(source: str) -> Kernel:
    """Compile a module with one function. There is no fast-math: widths must agree to the bit."""
    cpu, features = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
    module = llvm.parse_assembly(source)
    module.triple = target.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return Kernel(engine.get_function_address(ENTRY), engine)


def aligned(shape: tuple[int, int]) -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = shape[0] * shape[1]
    memory = np.zeros(size + _CACHE_LINE // 8)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + size].reshape(shape)


def compiled(function: Callable[..., Any]) -> Any:
    """numba, cached on disk, with IEEE division and without the GIL.

    These functions allocate nothing and are compiled without reference counting, which would
    otherwise cost as much as the arithmetic of a small network.

    One that Python calls must not return a named tuple: numba runs Python code to build that, and
    crashes if Ctrl-C is waiting.
    """
    return _jit(function, _nrt=False)


def summing(function: Callable[..., Any]) -> Any:
    """The same for loops that sum over a lattice, which may be reordered to use vectors."""
    return _jit(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = Dispatcher(function, targetoptions=options)
    # Where no folder is writable, or the source is in an archive, each process compiles again.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = SourceKeyedCache(function)
    return dispatcher


def _take_number(typing_context: Any, counter: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        cell = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", cell, ir.IntType(64)(1), "monotonic")

    return numba.int64(counter), generate


# take_number(counter) in compiled code: counter[0], which goes up by 1 safely between threads.
take_number: Any = intrinsic(_take_number)
