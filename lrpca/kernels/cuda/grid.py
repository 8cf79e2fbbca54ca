"""How a pass is shared out among programs. More of them need more memory for their sums."""

import math
from functools import lru_cache
from typing import NamedTuple

TILE = 32
# Two for each multiprocessor of a large device; and several, while their sums stay small.
LEAST_PROGRAMS, _MOST_PROGRAMS = 256, 2048
# That is, under this share of the number of entries.
_SMALL = 1 / 16


class Grid(NamedTuple):
    """Tiles are dealt out in turn: those down the rows to slabs, and those across to panels."""

    slabs: int
    panels: int
    scratch: int
    """The partial sums: those of every row for each panel, and of every column for each slab."""


@lru_cache(maxsize=256)
def grid_for(m: int, n: int, row_width: int, col_width: int, count: int = 1) -> Grid:
    """For each of `count` matrices, with so many sums for each row, and for each column."""
    down, across = math.ceil(m / TILE), math.ceil(n / TILE)

    def leanest(programs: int) -> Grid:
        programs = min(math.ceil(programs / count), down * across)
        cuts = ((k, math.ceil(programs / k)) for k in range(1, min(programs, down) + 1))
        grids = (Grid(k, p, p * m * row_width + k * n * col_width) for k, p in cuts if p <= across)
        return min(grids, key=lambda grid: grid.scratch)

    programs = _MOST_PROGRAMS
    while programs > LEAST_PROGRAMS and leanest(programs).scratch > _SMALL * m * n:
        programs //= 2
    return leanest(programs)
