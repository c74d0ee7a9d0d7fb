"""How many cells a chunk may have within the memory limit."""

import math
from collections.abc import Hashable, Mapping

from dask.utils import format_bytes

from dicali.support.arguments import memory_bytes

#: Working memory for each value of a pool, in bytes: it is indexed, copied, sorted and mapped.
POOL_BYTES = 40
#: The share of the memory limit that one chunk's inputs and outputs may fill. Dask holds
#: several chunks at a time, on top of the interpreter.
CHUNK_SHARE = 1 / 12


def plan_chunks(
    cells: Mapping[Hashable, int], pool: int, cell_bytes: int, memory_limit: int | str
) -> dict[Hashable, int]:
    """Chunk sizes along the cell dimensions.

    Args:
        cells: The size of each cell dimension.
        pool: How many values one cell pools, in both inputs.
        cell_bytes: The size of one cell's inputs and outputs.
        memory_limit: In bytes, or as "2GB".
    """
    limit = memory_bytes(memory_limit)
    if pool * POOL_BYTES > limit:
        raise ValueError(
            f"One pool has {pool:,} values and needs about {format_bytes(pool * POOL_BYTES)}, "
            f"more than the memory limit of {format_bytes(limit)}. Pool fewer dimensions (--dim "
            "time), fit a map on a subsample and apply it, or raise --memory-limit."
        )
    room = max(1, int(limit * CHUNK_SHARE) // max(cell_bytes, 1))
    chunks = {}
    for dim in reversed(list(cells)):
        chunks[dim] = math.ceil(cells[dim] / math.ceil(cells[dim] / room)) if cells[dim] else 1
        room = max(1, room // chunks[dim])
    return chunks
