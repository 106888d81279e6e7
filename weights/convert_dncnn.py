"""Convert a DnCNN from the scico package (scico/data/flax/dncnn17M.mpk) to a cddb model file."""

import argparse
import json
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import save_file

BATCH_NORM_EPSILON = 1e-5
SETTINGS = {
    "format_version": 1,
    "task": "denoise",
    "image_size": 256,
    "bridge": {"kind": "dncnn"},
    "interval": 1000,
    "t0": 0.0,
    "t_end": 1.0,
    "ot_ode": False,
    "cond_x1": False,
    "add_x1_noise": False,
}
Array = NDArray[np.float32]


def decode_array(_code: int, packed: bytes) -> Array:
    shape, dtype, data = msgpack.unpackb(packed)
    return np.frombuffer(data, dtype).reshape(shape).astype(np.float32)


def layers(variables: dict[str, Any]) -> list[tuple[Array, Array]]:
    """Each filter as [row][column][input][output], with its batch normalisation folded in."""
    parameters = variables["params"]
    first, last = (parameters[name]["kernel"] for name in ("conv_start", "conv_end"))
    if first.shape[2] != 1:
        raise SystemExit("this variant also takes a noise level; give one that ends in L, M or H")
    middle = []
    for name in (f"ConvBNBlock_{index}" for index in range(len(parameters) - 2)):
        norm, seen = parameters[name]["BatchNorm_0"], variables["batch_stats"][name]["BatchNorm_0"]
        scale = norm["scale"] / np.sqrt(seen["var"] + BATCH_NORM_EPSILON)
        middle.append(
            (parameters[name]["Conv_0"]["kernel"] * scale, norm["bias"] - seen["mean"] * scale)
        )
    return [(first, np.zeros(first.shape[3], np.float32)), *middle, (last, np.zeros(1, np.float32))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    options = parser.parse_args()
    try:
        folded = layers(msgpack.unpackb(options.weights.read_bytes(), ext_hook=decode_array))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"{options.weights}: {error!r}; give one of scico's .mpk files") from error

    tensors = {}
    for index, (kernel, bias) in enumerate(folded):
        # scico transposes a colour picture before filtering it, so rows and columns trade places.
        tensors[f"layers.{index}.weight"] = np.ascontiguousarray(kernel.transpose(3, 2, 1, 0))
        tensors[f"layers.{index}.bias"] = bias
    save_file(tensors, options.output, {"cddb": json.dumps(SETTINGS)})


if __name__ == "__main__":
    main()
