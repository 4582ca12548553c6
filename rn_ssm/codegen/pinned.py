"""Large named tuples that compiled code takes by address.

numba passes a tuple as all its words, and an array has seven or more. A workspace of twenty arrays
then makes every call long, and slow to compile.
"""

import struct
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)


class Pinned:
    """A named tuple of whole numbers, reals, arrays and such tuples, laid out once in memory.

    Compiled code reads its fields by name, and cannot unpack it. The arrays are shared with Python.
    """

    def __init__(self, fields: tuple[Any, ...]) -> None:
        self._fields = fields  # it keeps the arrays alive
        self._words = np.frombuffer(_laid_out(fields), np.int64).copy()
        self.address = self._words.ctypes.data
        self._numba_type_ = _PinnedType(numba.typeof(fields))


def _laid_out(value: Any) -> bytes:
    """As numba stores it. An array begins with two pointers to its owner, which are left null."""
    if isinstance(value, np.ndarray):
        value = (0, 0, value.size, value.itemsize, value.ctypes.data, value.shape, value.strides)
    if isinstance(value, tuple):
        return b"".join(map(_laid_out, value))
    return struct.pack("d" if isinstance(value, float) else "q", value)


class _PinnedType(numba.types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(f"Pinned({fields})")

    def type_of(self, name: str) -> Any:
        """A pair is read whole, so that it can be unpacked."""
        kind = self.fields[self.fields.fields.index(name)]
        is_large = isinstance(kind, numba.types.NamedTuple) and len(kind) > 2
        return _PinnedType(kind) if is_large else kind


register_model(_PinnedType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _PinnedType

    def generic_resolve(self, pinned: _PinnedType, name: str) -> Any:
        return pinned.type_of(name)


@lower_getattr_generic(_PinnedType)
def _read(context: Any, builder: Any, pinned: _PinnedType, address: Any, name: str) -> Any:
    whole = builder.bitcast(address, context.get_value_type(pinned.fields).as_pointer())
    place = cgutils.gep_inbounds(builder, whole, 0, pinned.fields.fields.index(name))
    if isinstance(pinned.type_of(name), _PinnedType):
        return builder.bitcast(place, address.type)
    field = builder.load(place)
    # No store to an array can change a field, so a loop need not read it again.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@unbox(_PinnedType)
def _address_of(pinned: _PinnedType, instance: Any, unboxing: Any) -> NativeValue:
    number = unboxing.pyapi.object_getattr_string(instance, "address")
    address = unboxing.pyapi.long_as_voidptr(number)
    unboxing.pyapi.decref(number)
    return NativeValue(address)
