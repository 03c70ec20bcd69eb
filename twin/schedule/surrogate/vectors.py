"""Arithmetic on short rows. LLVM leaves loops this short scalar, so the vectors are spelled out."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from twin.schedule.surrogate.layout import LANES, Singles


def _add_scaled(_: Any, target: Any, first: Any, source: Any, weight: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), LANES)
        rows = [
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in range(3)
        ]
        into, left, right = (builder.bitcast(row.data, vector.as_pointer()) for row in rows)
        single = context.cast(builder, arguments[3], signature.args[3], types.float32)
        weights = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            weights = builder.insert_element(weights, single, ir.IntType(32)(lane))
        count = builder.udiv(rows[0].nitems, rows[0].nitems.type(LANES))
        with cgutils.for_range(builder, count) as loop:
            a, b = (builder.load(builder.gep(row, [loop.index]), align=4) for row in (left, right))
            total = builder.fadd(a, builder.fmul(weights, b, flags=["fast"]), flags=["fast"])
            builder.store(total, builder.gep(into, [loop.index]), align=4)
        return context.get_dummy_value()

    return types.void(target, first, source, weight), emit


add_scaled = cast(Callable[[Singles, Singles, Singles, float], None], intrinsic(_add_scaled))
"""target = first + weight * source, for contiguous rows of a whole number of LANES."""
