"""What the mask layer sees of a frame: its residual, in several units, as planes from −1 to 1.

The equations of a pixel use only arithmetic, so that they serve whole planes in torch, and single
numbers in the compiled loops of `fused`. Their constants are float32 for the sake of those loops.
"""

from typing import Any

import torch
from numpy import float32 as f32
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

PLANES = 16
# Each plane is squashed by x / (|x| + half), and so is 0.5 where x is its `half`.
_HALF_DEVIATIONS = 4.0
_HALF_LEVELS = 20.0
_HALF_HUE_LEVELS = 6.0
_HALF_EDGE = 24.0
_HALF_RATIO_EDGE = 0.08
_HALF_NOISE = 4.0
_HALF_MOTION = (6.0, 0.5, 0.3)
_HALF_NOVELTY = 10.0
STILL = (-_HALF_MOTION[0], 0.0, 0.0)
"""The motion that stands for a fixed camera."""
BLOCK = 4
"""A colour is novel if the background has none like it in its block of pixels, or the 8 around."""
_DARK = 12.0
"""Grey levels that are added before a ratio is taken, which noise would rule in the dark."""
QUIET = 0.5
"""Squared steps that are added to the noise. A codec can repeat a pixel exactly."""

Value = Any
"""A number, or a tensor of them."""
Values = tuple[Value, ...]


def evidence(
    image: Tensor, background: Tensor, noise: Tensor, motion: Tensor | None, white: float
) -> Tensor:
    """(..., 16, h, w) planes.

    Args:
        image: (..., h, w, 3), in steps of brightness.
        background: The same, from the low-rank fit.
        noise: (..., 4, h, w) mean squared residuals over time: of brightness and of colour, for a
            pixel and then for the mean of the 5 × 5 around it.
        motion: (..., 3, h, w) from the optical flow, or None for a fixed camera.
        white: The brightest value to expect, in steps. A grey level is 1/255 of it.
    """
    scale = 255 / white
    seen, expected = (x.movedim(-1, -3).to(noise.dtype) for x in (image, background))
    novelty = _novelty(seen, expected)
    colours = (*opponents(seen.unbind(-3), scale), *opponents(expected.unbind(-3), scale))
    colours = (*colours, ratio(colours[0], colours[3]))
    slopes = _slopes(torch.stack(colours, -3)).unbind(-3)
    moved = [torch.full_like(novelty, x) for x in STILL] if motion is None else motion.unbind(-3)
    return torch.stack(planes(colours, slopes, noise.unbind(-3), novelty, tuple(moved), scale), -3)


def planes(
    colours: Values, slopes: Values, noise: Values, novelty: Value, motion: Values, scale: Value
) -> Values:
    """`colours` are the `opponents` of image and background, and their `ratio`."""
    bright, red, green, was_bright, was_red, was_green, relative = colours
    brighter, recoloured = bright - was_bright, length(red - was_red, green - was_green)
    lit, was_lit = light(bright), light(was_bright)
    hue = length(red * was_lit - was_red * lit, green * was_lit - was_green * lit) / (lit + was_lit)
    own, wide = deviation(noise[0], scale), deviation(noise[2], scale)
    return (
        squashed(brighter, f32(_HALF_DEVIATIONS) * own),
        squashed(recoloured, f32(_HALF_DEVIATIONS) * deviation(noise[1], scale)),
        squashed(brighter, f32(_HALF_DEVIATIONS) * wide),
        squashed(scale * novelty, f32(_HALF_NOVELTY)),
        squashed(brighter, f32(_HALF_LEVELS)),
        squashed(hue, f32(_HALF_HUE_LEVELS)),
        f32(2) * squashed(relative, f32(1)),
        squashed(slopes[0] + slopes[1] + slopes[2], f32(_HALF_EDGE)),
        squashed(slopes[3] + slopes[4] + slopes[5], f32(_HALF_EDGE)),
        squashed(slopes[6], f32(_HALF_RATIO_EDGE)),
        squashed(own, f32(_HALF_NOISE)),
        squashed(wide, f32(_HALF_NOISE)),
        (abs(bright) - abs(bright - f32(256))) / f32(256),  # From 0 to 256, and flat beyond.
        squashed(motion[0], f32(_HALF_MOTION[0])),
        squashed(motion[1], f32(_HALF_MOTION[1])),
        squashed(motion[2], f32(_HALF_MOTION[2])),
    )


def opponents(rgb: Values, scale: Value) -> Values:
    """Brightness, red against blue, and green against both, in grey levels."""
    (red, green, blue), half = rgb, f32(0.5) * scale
    purple = f32(0.5) * (red + blue)
    return half * (green + purple), half * (red - blue), half * (green - purple)


def ratio(bright: Value, was_bright: Value) -> Value:
    """A shadow changes it smoothly, and leaves the hue as it was."""
    return (bright - was_bright) / (light(bright) + light(was_bright))


def light(bright: Value) -> Value:
    return f32(0.5) * (bright + abs(bright)) + f32(_DARK)


def deviation(noise: Value, scale: Value) -> Value:
    return scale * (noise + f32(QUIET)) ** f32(0.5)


def length(x: Value, y: Value) -> Value:
    return (x * x + y * y) ** f32(0.5)


def squashed(value: Value, half: Value) -> Value:
    return value / (abs(value) + half)


def _novelty(seen: Tensor, expected: Tensor) -> Tensor:
    """How far each pixel is outside the range of colours near it. Swaying leaves stay inside."""
    height, width = seen.shape[-2:]
    both = torch.cat([expected, -expected], -3)
    blocks = max_pool2d(max_pool2d(both.flatten(0, -3), BLOCK, ceil_mode=True), 3, 1, 1)
    bounds = blocks.repeat_interleave(BLOCK, 1).repeat_interleave(BLOCK, 2)[:, :height, :width]
    return (torch.cat([seen, -seen], -3) - bounds.reshape_as(both)).relu().sum(-3)


def _slopes(pictures: Tensor) -> Tensor:
    """|∂x| + |∂y|, by central differences."""
    wide = pad(pictures.flatten(0, -3), (1, 1, 1, 1), mode="replicate")
    across, down = wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]
    return (across.abs() + down.abs()).reshape_as(pictures)
