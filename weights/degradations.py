"""What each task does to a batch of clean crops: RGB in [-1, 1], NCHW."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Degraded:
    start: Tensor
    """The far end of the bridge, at the clean crop's size."""
    hole: Tensor | None = None
    """1 where the loss counts; everywhere if absent."""


def to_eight_bits(x: Tensor) -> Tensor:
    return ((x + 1) * 127.5).round().clamp(0, 255) / 127.5 - 1


def filter_matrix(taps: Tensor, size: int, stride: int) -> Tensor:
    """A centred 1-D filter as a matrix, with the border mirrored and its edge pixel repeated."""
    first = torch.arange(0, size, stride) - (len(taps) - stride) // 2
    source = (first[:, None] + torch.arange(len(taps))) % (2 * size)
    source = torch.minimum(source, 2 * size - 1 - source)
    weights = (taps / taps.sum()).expand_as(source)
    return torch.zeros(len(first), size).scatter_add(1, source, weights)


def reduce_and_enlarge(clean: Tensor, taps: Tensor) -> Degraded:
    matrix = filter_matrix(taps, clean.shape[-1], 4)
    small = to_eight_bits(matrix @ clean @ matrix.T)
    return Degraded(functional.interpolate(small, scale_factor=4.0))


def cubic(d: Tensor) -> Tensor:
    return torch.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


BICUBIC_TAPS = cubic((torch.arange(16) - 7.5).abs() / 4)


def sr4x_bicubic(clean: Tensor) -> Degraded:
    return reduce_and_enlarge(clean, BICUBIC_TAPS)


def sr4x_pool(clean: Tensor) -> Degraded:
    return reduce_and_enlarge(clean, torch.ones(4))


TASKS: dict[str, Callable[[Tensor], Degraded]] = {
    "sr4x-bicubic": sr4x_bicubic,
    "sr4x-pool": sr4x_pool,
}
