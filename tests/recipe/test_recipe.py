"""The PyTorch recipe against the known answers, and through to a restored picture."""

import json
import sys
from argparse import Namespace

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file

import train
from bridges import TIME, i2sb, indi, ir_sde
from degradations import TASKS
from network import Architecture, UNet
from support import FIXTURES, cddb, pixels, psnr, write_crop

# On a busy machine, threads spend these small products waiting for each other.
torch.set_num_threads(1)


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
    assert error(TIME, torch.tensor(known["network_time"])) < 1e-5
    assert error(bridge.gamma, torch.tensor(known["beta_max=0.3"]["gamma"])) < 1e-5
    assert error(bridge.sigma, torch.tensor(known["beta_max=0.3"]["sigma"])) < 1e-5


@pytest.mark.parametrize("task", ["sr4x-bicubic", "sr4x-pool"])
def test_the_reductions_are_the_known_ones_in_eight_bits(task):
    known = load_file(FIXTURES / f"operators/{task}.safetensors")
    assert (TASKS[task](known["x"]).start - known["x1"].clamp(-1, 1)).abs().max() < 1.001 / 255


@pytest.mark.parametrize(
    ("training", "restoring"),
    [
        ("--task sr4x-pool --cond-x1", ""),
        ("--task deblur --bridge indi", "--kernel box:3"),
        ("--task jpeg --bridge ir-sde", "--ot-ode"),
        ("--task inpaint --beta-max 1 --ot-ode --method ddb", "--task inpaint-center"),
    ],
)
def test_a_trained_model_restores(tmp_path, monkeypatch, training, restoring):
    photo = write_crop(tmp_path / "photos/any name.jpg", 30, 25)
    (tmp_path / "photos/notes.txt").write_text("not a photograph")
    model = tmp_path / "model.safetensors"
    options = ["--steps", "3", "--crop", "16", "--batch-size", "2", *training.split()]
    monkeypatch.setattr(sys, "argv", ["train", str(photo.parent), "-o", str(model), *options])
    train.main()
    assert load_file(model)["out.2.weight"].abs().max() > 0
    result = cddb(
        "restore", photo, "-o", tmp_path / "out.png", "--model", model, *restoring.split()
    )
    assert "warning" not in result.stderr
    assert psnr(Image.open(tmp_path / "out.png").resize((30, 25)), photo) > 10


@pytest.mark.parametrize(
    "bridge", [i2sb(1.0), indi(0.05), ir_sde(0.08)], ids=lambda b: b.settings["kind"]
)
def test_the_engine_has_the_recipes_schedule(tmp_path, bridge):
    """A network with a constant output moves a flat picture by a sum over the schedule."""
    network = UNet(Architecture(multipliers=(2,)))
    options = Namespace(
        task="sr4x-pool",
        ot_ode=True,
        cond_x1=False,
        predict_clean=False,
        nfe=3,
        method="ddb",
        output=tmp_path / "m.safetensors",
    )
    Image.new("I;16", (4, 4), 32768).save(tmp_path / "flat.png")

    def restored(output):
        torch.nn.init.constant_(network.out["2"].bias, output)
        train.write_model(network, bridge, options)
        cddb(
            "restore", tmp_path / "flat.png", "-o", tmp_path / "out.png", "--model", options.output
        )
        return pixels(tmp_path / "out.png").mean() / 32767.5

    shift, spread = 0, bridge.sigma if bridge.settings["kind"] == "ir-sde" else bridge.mix
    for n, s in [(999, 666), (666, 333), (333, 0)]:
        clean = shift - 0.25 * bridge.gamma[n]
        before, after = (clean * (1 - bridge.mix[i]) for i in (n, s))
        shift = after + (shift - before) * spread[s] / spread[n]
    assert restored(0.25) - restored(0) == pytest.approx(shift.item(), abs=2e-4)


def test_a_model_that_predicts_the_clean_picture_leaves_no_noise_in_a_hole(tmp_path, monkeypatch):
    photo, model = write_crop(tmp_path / "photos/a.png", 32, 32), tmp_path / "model.safetensors"
    options = "--task inpaint --predict-clean --ot-ode --method ddb --steps 1 --crop 16"
    arguments = ["train", str(photo.parent), "-o", str(model), *options.split()]
    monkeypatch.setattr(sys, "argv", arguments)
    train.main()
    cddb("restore", photo, "-o", tmp_path / "out.png", "--model", model, "--task", "inpaint-center")
    # After one small step the network's output is still near zero, which is mid-grey.
    low, high = Image.open(tmp_path / "out.png").crop((8, 8, 24, 24)).convert("L").getextrema()
    assert 120 < low <= high < 135
