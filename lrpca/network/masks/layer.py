"""The mask layer."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, layer_norm, pad

from lrpca.kernels.backends import is_plain
from lrpca.network.masks.evidence import PLANES

# Vector units work on 16 channels at once, so fewer would be no faster.
_NARROW, _WIDE = 16, 32
_RARE = -3.0  # The log odds of an object before training.


class MaskLayer(nn.Module):
    """Each pixel's chance of being an object, from the residual around it.

        P = sigmoid(U(Y − X, σ))        X is the low-rank background, and σ its error over time

    It takes the place of the paper's threshold, S = shrink(Y − X, ζ), and the next low-rank fit
    weighs a pixel less as P grows. U is a U-Net, thin where the picture is large: four levels,
    from half to a sixteenth of each side, the last of which also sees the whole frame's maxima.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv2d(PLANES, _NARROW, 2, stride=2)
        self.down = nn.ModuleList(
            [_Descent(_NARROW, _NARROW), _Descent(_NARROW, _WIDE), _Descent(_WIDE, _WIDE)]
        )
        self.context = nn.Conv2d(_WIDE, _WIDE, 1)
        self.far = _Residual(_WIDE, dilation=2)
        self.up = nn.ModuleList([_Ascent(_WIDE, _WIDE), _Ascent(_WIDE, _NARROW)])
        self.lift = nn.Conv2d(_NARROW, _NARROW, 1)
        self.spread = nn.Conv2d(_NARROW, _NARROW, 3, padding=1, groups=_NARROW)
        self.mix = nn.Conv2d(_NARROW, _NARROW, 1)
        self.head = nn.Linear(_NARROW, 4)
        nn.init.constant_(self.head.bias, _RARE)

    def forward(self, evidence: Tensor) -> Tensor:
        """(..., h, w) log odds, from (..., 16, h, w) planes of `evidence`."""
        *leading, _, height, width = evidence.shape
        evidence = evidence.reshape(-1, *evidence.shape[-3:]) if len(leading) != 1 else evidence
        if height % 2 or width % 2:
            evidence = pad(evidence, (0, width % 2, 0, height % 2), "replicate")
        # Channels last, in the one way that vmap allows.
        levels = [self.stem(evidence.movedim(1, 3).contiguous().movedim(3, 1)).relu_()]
        for descent in self.down:
            levels.append(descent(levels[-1]))
        # Unless it is normalised, training can switch this level off for good.
        x = _normalised(levels.pop())
        x = self.far(_normalised(x + self.context(x.amax((2, 3), keepdim=True))))
        for ascent in self.up:
            x = ascent(x, levels.pop())
        fine = levels.pop()
        x = _enlarged(self.lift(x), fine).add_(fine)
        x = self.mix(self.spread(x).add_(x).relu_()).relu_()
        quarters = self.head(x.permute(0, 2, 3, 1)).unflatten(3, (2, 2))  # Of each cell.
        odds = quarters.transpose(2, 3).flatten(3).flatten(1, 2)[:, :height, :width]
        return odds.reshape(*leading, height, width)


class _Residual(nn.Conv2d):
    def __init__(self, channels: int, dilation: int = 1) -> None:
        super().__init__(channels, channels, 3, padding=dilation, dilation=dilation)

    def forward(self, input: Tensor) -> Tensor:
        if _has_onednn(input):
            # For one small picture torch picks a plain loop, which takes four times as long.
            geometry = (list(self.dilation), [1, 1], list(self.dilation), 1)
            change = torch.mkldnn_convolution(input, self.weight, self.bias, *geometry)
        else:
            change = super().forward(input)
        return change.add_(input).relu_()


class _Descent(nn.Sequential):
    def __init__(self, before: int, after: int) -> None:
        halving = nn.Conv2d(before, after, 3, stride=2, padding=1)
        super().__init__(halving, nn.ReLU(inplace=True), _Residual(after))


class _Ascent(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.lift, self.merge = nn.Conv2d(before, after, 1), _Residual(after)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        return self.merge(_enlarged(self.lift(coarse), fine).add_(fine))


def _has_onednn(x: Tensor) -> bool:
    """Whether it can be called directly, which tracing, transforms and autocast do not allow."""
    plain = is_plain(x) and x.is_cpu and not torch.is_autocast_enabled("cpu")
    return plain and x.dtype == torch.float32 and torch.backends.mkldnn.is_available()


def _normalised(x: Tensor) -> Tensor:
    """To zero mean and unit variance over each cell's channels."""
    return layer_norm(x.permute(0, 2, 3, 1), x.shape[1:2]).permute(0, 3, 1, 2)


def _enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    larger = interpolate(coarse, scale_factor=2.0, mode="nearest")
    return larger[..., : like.shape[2], : like.shape[3]]
