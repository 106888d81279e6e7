"""The PyTorch recipe against the known answers, and through to a restored picture."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from bridges import i2sb
from degradations import TASKS
from network import Architecture, UNet
from safetensors import safe_open
from safetensors.torch import load_file
from support import FIXTURES, ROOT, cddb, pixels, write_crop


def formula(name, shape, seed):
    key = 2166136261
    for byte in name.encode():
        key = (key ^ byte) * 16777619 % 2**32
    z = np.arange(np.prod(shape), dtype=np.uint32) * np.uint32(0x9E3779B1)
    z += np.uint32((key + seed) % 2**32)
    z = (z ^ z >> 16) * np.uint32(0x85EBCA6B)
    z = (z ^ z >> 13) * np.uint32(0xC2B2AE35)
    u = torch.from_numpy(((z ^ z >> 16) >> 8).astype(np.float32)).view(shape) / 2**23 - 1
    if len(shape) > 1:
        return (u * (3 / u[0].numel()) ** 0.5).half()
    return (1 + u / 4 if name.endswith("weight") else u / 8).half()


def error(got, want):
    return ((got - want).norm() / want.norm()).item()


@pytest.mark.parametrize("name", ["tiny", "three-level", "conditional-sigma", "ffhq-64"])
def test_the_network_gives_the_known_answers(name):
    path = FIXTURES / f"unet/{name}.safetensors"
    with safe_open(path, "pt") as file:
        case = json.loads(file.metadata()["case"])
    network, known = UNet(Architecture(**case["network"])), load_file(path)
    shapes = network.state_dict().items()
    network.load_state_dict({key: formula(key, t.shape, case["weight_seed"]) for key, t in shapes})
    with torch.no_grad():
        assert error(network(known["x"], known["t"]), known["out"]) < 1e-4


def test_the_bridge_has_the_known_schedule():
    known, bridge = json.loads((FIXTURES / "schedule.json").read_text()), i2sb(0.3)
    assert error(bridge.time, torch.tensor(known["network_time"])) < 1e-5
    assert error(bridge.gamma, torch.tensor(known["beta_max=0.3"]["gamma"])) < 1e-5
    assert error(bridge.sigma, torch.tensor(known["beta_max=0.3"]["sigma"])) < 1e-5


@pytest.mark.parametrize("task", ["sr4x-bicubic", "sr4x-pool"])
def test_the_reductions_are_the_known_ones_in_eight_bits(task):
    known = load_file(FIXTURES / f"operators/{task}.safetensors")
    assert (TASKS[task](known["x"]).start - known["x1"].clamp(-1, 1)).abs().max() < 1.001 / 255


def test_a_trained_model_restores(tmp_path):
    write_crop(tmp_path / "photos/any name.jpg", 40, 40)
    (tmp_path / "photos/notes.txt").write_text("not a photograph")
    model = tmp_path / "model.safetensors"
    options = ["-o", model, "--steps", "3", "--crop", "16", "--batch-size", "2"]
    subprocess.run([sys.executable, ROOT / "weights/train.py", tmp_path / "photos", *options], check=True)
    assert load_file(model)["out.2.weight"].abs().max() > 0
    small = write_crop(tmp_path / "in.png", 5, 4)
    cddb("restore", small, "-o", tmp_path / "out.png", "--model", model)
    assert pixels(tmp_path / "out.png").shape == (16, 20, 3)
