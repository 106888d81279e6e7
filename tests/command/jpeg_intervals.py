"""Holding a picture to a JPEG file's luma coefficients, with Pillow as the only decoder."""

import numpy as np
from PIL import Image

UNDO_ORIENTATION = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}
DCT = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8) / 2
DCT[0] /= 2**0.5


def levels(luma, steps):
    """The quantised integers of the whole blocks."""
    rows, columns = np.array(luma.shape) // 8
    blocks = luma[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8).swapaxes(1, 2)
    return np.round(DCT @ (blocks - 128.0) @ DCT.T / steps)


def share_inside(restored_path, jpeg_path):
    """The file's integers are recovered by quantising its decoded luma again."""
    file, restored = Image.open(jpeg_path), Image.open(restored_path)
    if (orientation := file.getexif().get(0x0112, 1)) > 1:
        restored = restored.transpose(UNDO_ORIENTATION[orientation])
    steps = np.reshape(file.quantization[0], (8, 8))
    file.draft("L", file.size)
    luma = np.array(restored.convert("RGB")) @ [0.299, 0.587, 0.114]
    return np.mean(levels(luma, steps) == levels(np.array(file), steps))
