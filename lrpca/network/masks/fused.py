"""`evidence` in one pass on the CPU, where plain torch takes longer than the layer itself."""

import numpy as np
from numba.extending import register_jitable

from lrpca.kernels.cpu.jit import compiled, f32
from lrpca.network.masks import evidence as plain

# Pixels at a time. With this fixed, the compiler sees that the planes lie apart, and vectorises.
_STRIP = 336  # No power of two, or all the planes would compete for one part of the cache.

for _name in ("planes", "opponents", "ratio", "light", "deviation", "length", "squashed"):
    register_jitable(fastmath=True, error_model="numpy", forceinline=True)(getattr(plain, _name))


def fused_evidence(
    image: np.ndarray,
    background: np.ndarray,
    noise: np.ndarray,
    motion: np.ndarray | None,
    white: float,
) -> np.ndarray:
    """h × w × 16, which is the order in memory that convolutions are fastest on."""
    height, width = image.shape[:2]
    out = np.empty((height, width, plain.PLANES), f32)
    rows = (np.ascontiguousarray(x).reshape(height, -1) for x in (image, background))
    moved = np.empty((0, 0, 0), f32) if motion is None else np.ascontiguousarray(motion, f32)
    _fill(*rows, np.ascontiguousarray(noise), moved, f32(255 / white), out.reshape(height, -1))
    return out


@compiled(fastmath=True, error_model="numpy")
def _load(image: np.ndarray, background: np.ndarray, scale: f32, row: np.ndarray) -> None:
    """One row's opponent colours, of both pictures, and their ratio, with the ends repeated."""
    width = row.shape[1] - 2
    for x in range(width):
        rgb = f32(image[3 * x]), f32(image[3 * x + 1]), f32(image[3 * x + 2])
        row[0, x + 1], row[1, x + 1], row[2, x + 1] = plain.opponents(rgb, scale)
    for x in range(width):
        rgb = background[3 * x], background[3 * x + 1], background[3 * x + 2]
        row[3, x + 1], row[4, x + 1], row[5, x + 1] = plain.opponents(rgb, scale)
    for x in range(1, width + 1):
        row[6, x] = plain.ratio(row[0, x], row[3, x])
    row[:, 0], row[:, -1] = row[:, 1], row[:, -2]


@compiled(inline="always")
def _put(strip: np.ndarray, i: int, four: plain.Values) -> None:
    """Spelled out, since a loop over a tuple would keep the loop around it from vectorising."""
    strip[i], strip[i + _STRIP], strip[i + 2 * _STRIP], strip[i + 3 * _STRIP] = four


@compiled(fastmath=True)
def _bound(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """The range of each colour in `rows`, over each pixel's block and the two beside it."""
    length, step = rows.shape[1], 3 * plain.BLOCK
    least, most = rows[0].copy(), rows[0].copy()
    for y in range(1, len(rows)):
        for i in range(length):
            least[i], most[i] = min(least[i], rows[y, i]), max(most[i], rows[y, i])
    for start in range(0, length, step):
        for c in range(3):
            lowest, highest = least[start + c], most[start + c]
            for i in range(max(start - step, 0) + c, min(start + 2 * step, length), 3):
                lowest, highest = min(lowest, least[i]), max(highest, most[i])
            for i in range(start + c, min(start + step, length), 3):
                low[i], high[i] = lowest, highest


@compiled(fastmath=True, error_model="numpy")
def _fill(
    image: np.ndarray,
    background: np.ndarray,
    noise: np.ndarray,
    motion: np.ndarray,
    scale: f32,
    out: np.ndarray,
) -> None:
    """Short loops over one row at a time, which the compiler can vectorise."""
    _, height, width = noise.shape
    rows, s = np.empty((3, 7, width + 2), f32), np.empty((7, width), f32)
    low, high, beyond = np.empty(3 * width, f32), np.empty(3 * width, f32), np.empty(3 * width, f32)
    novelty, strip = np.empty(width, f32), np.empty(plain.PLANES * _STRIP, f32)
    if not len(motion):
        motion = np.empty((3, 1, width), f32)
        motion[0], motion[1], motion[2] = plain.STILL
    _load(image[0], background[0], scale, rows[0])
    for y in range(height):
        below = min(y + 1, height - 1)
        _load(image[below], background[below], scale, rows[below % 3])
        up, row, down = rows[max(y - 1, 0) % 3], rows[y % 3], rows[below % 3]
        for k in range(7):
            for x in range(width):
                s[k, x] = abs(row[k, x + 2] - row[k, x]) + abs(down[k, x + 1] - up[k, x + 1])
        if y % plain.BLOCK == 0:
            _bound(background[max(y - plain.BLOCK, 0) : y + 2 * plain.BLOCK], low, high)
        seen, t = image[y], min(y, motion.shape[1] - 1)
        for i in range(3 * width):
            beyond[i] = max(f32(seen[i]) - high[i], low[i] - f32(seen[i]), f32(0))
        for x in range(width):
            novelty[x] = beyond[3 * x] + beyond[3 * x + 1] + beyond[3 * x + 2]
        for start in range(0, width, _STRIP):
            count = min(_STRIP, width - start)
            for i in range(count):
                at, c = np.uintp(start + i), np.uintp(start + i + 1)
                planes = plain.planes(
                    (row[0, c], row[1, c], row[2, c], row[3, c], row[4, c], row[5, c], row[6, c]),
                    (s[0, at], s[1, at], s[2, at], s[3, at], s[4, at], s[5, at], s[6, at]),
                    (noise[0, y, at], noise[1, y, at], noise[2, y, at]),
                    novelty[at],
                    (motion[0, t, at], motion[1, t, at], motion[2, t, at]),
                    scale,
                )
                _put(strip, i, planes[:4])
                _put(strip, i + 4 * _STRIP, planes[4:8])
                _put(strip, i + 8 * _STRIP, planes[8:12])
                _put(strip, i + 12 * _STRIP, planes[12:])
            for i in range(count):
                for k in range(plain.PLANES):
                    out[y, np.uintp(plain.PLANES * (start + i) + k)] = strip[k * _STRIP + i]
