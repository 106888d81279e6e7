"""What each task does to a batch of clean crops: RGB in [-1, 1], NCHW."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Degraded:
    start: Tensor
    """The far end of the bridge, at the clean crop's size."""
    hole: Tensor | None = None
    """1 where the loss counts; everywhere if absent."""


def below(limit: int) -> int:
    return int(torch.randint(limit, ()))


def between(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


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


def jpeg(clean: Tensor) -> Degraded:
    """Real files of quality 5 to 40, mostly 4:2:0."""

    def compress(crop: Tensor) -> Tensor:
        samples = ((crop + 1) * 127.5).round().byte().permute(1, 2, 0).numpy()
        quality, file = round(5 * 8 ** between(0, 1)), io.BytesIO()
        Image.fromarray(samples).save(file, "JPEG", quality=quality, subsampling=min(below(8), 2))
        return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1) / 127.5 - 1

    return Degraded(torch.stack([compress(crop) for crop in clean]))


def random_kernel() -> Tensor:
    """A Gaussian of deviation 0.8 to 3, a box of 3 to 9, or a straight streak of 3 to 11 pixels."""
    y, x = torch.meshgrid(*[torch.arange(-9.0, 10.0)] * 2, indexing="ij")
    kind = below(4)
    if kind < 2:
        return torch.exp(-(x**2 + y**2) / (2 * between(0.8, 3) ** 2))
    if kind == 2:
        return (torch.maximum(x.abs(), y.abs()) <= 1 + below(4)).float()
    angle, reach = between(0, math.pi), between(1.5, 5.5)
    along, across = (
        x * math.cos(angle) + y * math.sin(angle),
        y * math.cos(angle) - x * math.sin(angle),
    )
    return (1 - across.abs()).clamp(0, 1) * (reach + 0.5 - along.abs()).clamp(0, 1)


def deblur(clean: Tensor) -> Degraded:
    def blur(crop: Tensor) -> Tensor:
        kernel = random_kernel()
        border = len(kernel) // 2
        padded = np.pad(crop.numpy(), [(0, 0), (border, border), (border, border)], "symmetric")
        filters = (kernel / kernel.sum()).expand(3, 1, -1, -1)
        return functional.conv2d(torch.from_numpy(padded), filters, groups=3)

    return Degraded(to_eight_bits(torch.stack([blur(crop) for crop in clean])))


def random_hole(side: int) -> Tensor:
    """A rectangle of 30% to 70% of each side, or a few strokes."""
    mask = Image.new("F", (side, side))
    draw = ImageDraw.Draw(mask)
    if below(2):
        width, height = (round(side * between(0.3, 0.7)) for _ in range(2))
        left, top = below(side - width + 1), below(side - height + 1)
        draw.rectangle((left, top, left + width - 1, top + height - 1), fill=1)
    else:
        for _ in range(1 + below(3)):
            points = [(below(side), below(side)) for _ in range(3)]
            draw.line(points, fill=1, width=2 + below(side // 5), joint="curve")
    return torch.from_numpy(np.array(mask))[None]


def inpaint(clean: Tensor) -> Degraded:
    hole = torch.stack([random_hole(clean.shape[-1]) for _ in clean])
    return Degraded(clean.lerp(torch.randn_like(clean), hole), hole)


TASKS: dict[str, Callable[[Tensor], Degraded]] = {
    "sr4x-bicubic": sr4x_bicubic,
    "sr4x-pool": sr4x_pool,
    "jpeg": jpeg,
    "deblur": deblur,
    "inpaint": inpaint,
    "unconditional": lambda clean: Degraded(torch.zeros_like(clean)),
}
