"""The two things that kernels need below Numba's arrays: pointers, and a direct call to BLAS.

Slices of Numba arrays bring reference counts and index arithmetic that more than double the
time to compile the likelihood, and `np.dot` can neither accumulate nor take a strided view.
"""

import sys
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas

_DGEMM = "torchvarma_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def _blas_integer() -> ir.IntType:
    """The type in which to pass sizes. SciPy may be built with BLAS integers of 32 or 64 bits.

    They go by reference. On a little-endian machine the first half of a 64-bit integer is the same
    number in 32 bits, so the wide type suits both builds. Elsewhere the signature decides.
    """
    if sys.byteorder == "little":
        return ir.IntType(64)
    signature = repr(cython_blas.__pyx_capi__["dgemm"])
    if "char *, int *" not in signature:
        raise RuntimeError(
            f"SciPy's BLAS has integers of an unknown size, in {signature}, so the CPU kernels "
            "cannot call it. Install a SciPy with 32-bit BLAS integers."
        )
    return ir.IntType(32)


def _pointer_to(element: Any) -> Any:
    """A function that turns an integer address into a pointer."""
    result = numba.types.CPointer(element)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return intrinsic(lambda typing_context, address: (result(numba.int64), generate))


def _pointer_like(typing_context: Any, address: Any, like: Any) -> Any:
    """A pointer to numbers of the type of `like`."""
    result = numba.types.CPointer(like)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(numba.int64, like), generate


def _address_of(typing_context: Any, array: Any) -> Any:
    """Of an array's first number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return numba.int64(array), generate


def _dgemm(typing_context: Any, flags: Any, sizes: Any, addresses: Any, scale: Any) -> Any:
    """Column-major c += scale op(a) op(b).

    Takes (transa, transb), (m, n, k, lda, ldb, ldc), the addresses of (a, b, c), and the scale.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8)

        def by_reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        flags, sizes, addresses = (cgutils.unpack_tuple(builder, x) for x in arguments[:3])
        trans = [by_reference(builder.trunc(flag, byte)) for flag in flags]
        m, n, k, lda, ldb, ldc = (by_reference(builder.trunc(x, _blas_integer())) for x in sizes)
        a, b, c = (builder.inttoptr(address, byte.as_pointer()) for address in addresses)
        alpha = by_reference(arguments[3])
        beta = by_reference(ir.DoubleType()(1.0))
        kind = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * 13)
        function = cgutils.get_or_insert_function(builder.module, kind, _DGEMM)
        builder.call(function, [*trans, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc])
        return context.get_dummy_value()

    return numba.types.none(flags, sizes, addresses, numba.float64), generate


def _out_of_line(typing_context: Any) -> Any:
    """Keep the calling function from being inlined or unrolled, which costs time to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.types.none(), generate


pointer = _pointer_to(numba.float64)
index_pointer = _pointer_to(numba.uint32)
integer_pointer = _pointer_to(numba.int64)
pointer_like: Any = intrinsic(_pointer_like)
address_of: Any = intrinsic(_address_of)
dgemm: Any = intrinsic(_dgemm)
out_of_line: Any = intrinsic(_out_of_line)
