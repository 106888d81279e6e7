"""The ADM U-Net in PyTorch, with the tensor names of the published checkpoints."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

GROUPS = 32
HEAD_WIDTH = 64


@dataclass(frozen=True)
class Architecture:
    in_channels: int = 3
    out_channels: int = 3
    channels: int = 32
    multipliers: tuple[int, ...] = (1, 2, 2)
    res_blocks: int = 1
    attention_strides: tuple[int, ...] = ()


def numbered(layers: dict[int, nn.Module]) -> nn.ModuleDict:
    """Holds layers under the indices that checkpoints give them."""
    return nn.ModuleDict({str(index): layer for index, layer in layers.items()})


def conv3(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def zeroed(layer: nn.Module) -> nn.Module:
    """Starts a branch at zero, so that a fresh block is the identity."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, time_width: int, scale: float = 1) -> None:
        super().__init__()
        self.scale = scale
        self.in_layers = numbered({0: nn.GroupNorm(GROUPS, inputs), 2: conv3(inputs, outputs)})
        self.emb_layers = numbered({1: nn.Linear(time_width, 2 * outputs)})
        self.out_layers = numbered(
            {0: nn.GroupNorm(GROUPS, outputs), 3: zeroed(conv3(outputs, outputs))}
        )
        self.skip_connection = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def resample(self, x: Tensor) -> Tensor:
        if self.scale < 1:
            return functional.avg_pool2d(x, 2)
        return functional.interpolate(x, scale_factor=2.0) if self.scale > 1 else x

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        h = self.in_layers["2"](self.resample(functional.silu(self.in_layers["0"](x))))
        scale, shift = self.emb_layers["1"](time)[:, :, None, None].chunk(2, dim=1)
        h = self.out_layers["3"](functional.silu(self.out_layers["0"](h) * (1 + scale) + shift))
        return self.skip_connection(self.resample(x)) + h


class Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(GROUPS, width)
        self.qkv = nn.Conv1d(width, 3 * width, 1)
        self.proj_out = zeroed(nn.Conv1d(width, width, 1))

    def forward(self, x: Tensor, _time: Tensor) -> Tensor:
        qkv = self.qkv(self.norm(x).flatten(2)).unflatten(1, (-1, 3, HEAD_WIDTH))
        q, k, v = qkv.transpose(-1, -2).contiguous().unbind(2)
        heads = functional.scaled_dot_product_attention(q, k, v).transpose(-1, -2)
        return x + self.proj_out(heads.flatten(1, 2)).view_as(x)


class Stage(nn.ModuleList):
    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        for block in self:
            x = block(x, time)
        return x


class UNet(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.channels = width = shape.channels
        time_width = 4 * width
        levels = list(enumerate(shape.multipliers))

        def stage(inputs: int, outputs: int, level: int) -> Stage:
            blocks = Stage([Residual(inputs, outputs, time_width)])
            if 2**level in shape.attention_strides:
                blocks.append(Attention(outputs))
            return blocks

        self.time_embed = numbered(
            {0: nn.Linear(width, time_width), 2: nn.Linear(time_width, time_width)}
        )
        self.input_blocks = nn.ModuleList([nn.Sequential(conv3(shape.in_channels, width))])
        skips = [width]
        for level, multiplier in levels:
            for _ in range(shape.res_blocks):
                self.input_blocks.append(stage(width, shape.channels * multiplier, level))
                skips.append(width := shape.channels * multiplier)
            if level < len(levels) - 1:
                self.input_blocks.append(Stage([Residual(width, width, time_width, 0.5)]))
                skips.append(width)

        self.middle_block = Stage([Residual(width, width, time_width), Attention(width)])
        self.middle_block.append(Residual(width, width, time_width))

        self.output_blocks = nn.ModuleList()
        for level, multiplier in reversed(levels):
            for _ in range(shape.res_blocks + 1):
                blocks = stage(width + skips.pop(), width := shape.channels * multiplier, level)
                self.output_blocks.append(blocks)
            if level > 0:
                blocks.append(Residual(width, width, time_width, 2))
        self.out = numbered(
            {0: nn.GroupNorm(GROUPS, width), 2: zeroed(conv3(width, shape.out_channels))}
        )

    def embed(self, t: Tensor) -> Tensor:
        half = self.channels // 2
        angles = t[:, None] * torch.exp(-math.log(10000) * torch.arange(half).to(t) / half)
        hidden = self.time_embed["0"](torch.cat([angles.cos(), angles.sin()], dim=1))
        return functional.silu(self.time_embed["2"](functional.silu(hidden)))

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        time = self.embed(t)
        first, *down = self.input_blocks
        skips = [h := first(x)]
        for blocks in down:
            skips.append(h := blocks(h, time))
        h = self.middle_block(h, time)
        for blocks in self.output_blocks:
            h = blocks(torch.cat([h, skips.pop()], dim=1), time)
        return self.out["2"](functional.silu(self.out["0"](h)))
