"""Moves the rows of series into the lanes of a stretch, and back. `instructions` has the layout."""

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.dense import Matrix, clear, lane, rows, whole_number
from torchvarma._kernels.cpu.jit import helper, inlined
from torchvarma._kernels.cpu.lanes import gathered, store_at
from torchvarma._kernels.cpu.native import integer_pointer, out_of_line, pointer

_COPY_BLOCK = 128
"""Numbers of one lane that are copied before the next lane's, so that the lines stay in cache."""


@helper
def _span(series: Matrix, places: Matrix, k: int) -> tuple[int, int, int]:
    """The address at which lane k's stretch would begin, and the start and stop of those of its
    numbers that lie within its series."""
    out_of_line()
    first = whole_number(places, op.FIRST_ROW, k) * series.columns
    origin = whole_number(places, op.ORIGIN, k) * series.columns
    length = whole_number(places, op.LENGTH, k) * series.columns
    return series.address + 8 * (origin + first), -first, length - first


@inlined
def gather(series: Matrix, places: Matrix, stretch: Matrix) -> None:
    """All lanes are filled at once, in runs during which no lane enters or leaves its series.

    A lane that is outside its series reads another's numbers meanwhile, which `mask` removes.
    """
    size = stretch.rows * stretch.columns
    listed = places.address + 8 * op.SPARE * places.down
    addresses = integer_pointer(listed)
    begin = 0
    while begin < size:
        end = size
        readable = 0
        for k in range(stretch.lanes):
            address, start, stop = _span(series, places, k)
            addresses[k] = address if start <= begin < stop else 0
            readable = max(readable, addresses[k])
            if begin < stop:
                end = min(end, stop if start <= begin else start)
        for k in range(stretch.lanes):
            addresses[k] = addresses[k] or readable
        for i in range(begin, end if readable else begin):
            if stretch.lanes > 1:
                store_at(stretch.address, i * stretch.lanes, gathered(listed, i))
            else:
                pointer(stretch.address)[i] = pointer(readable)[i]
        begin = end


@inlined
def scatter(series: Matrix, places: Matrix, stretch: Matrix) -> None:
    entries = pointer(stretch.address)
    size = stretch.rows * stretch.columns
    for block in range(0, size, _COPY_BLOCK):
        for k in range(stretch.lanes):
            address, start, stop = _span(series, places, k)
            for i in range(max(block, start), min(block + _COPY_BLOCK, size, stop)):
                pointer(address)[i] += entries[i * stretch.lanes + k]


@inlined
def mask(places: Matrix, stretch: Matrix) -> None:
    for k in range(stretch.lanes):
        first = whole_number(places, op.FIRST_ROW, k)
        end = max(whole_number(places, op.LENGTH, k) - first, 0)
        if first < 0:
            clear(rows(lane(stretch, k), 0, -first))
        if end < stretch.rows:
            clear(rows(lane(stretch, k), end, stretch.rows - end))
