"""Train a small bridge model on a folder of photographs and write it as a cddb model file."""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from safetensors.torch import load_file, save_file
from torch import Tensor

from bridges import INTERVAL, Bridge, diffusion, i2sb, indi, ir_sde
from degradations import TASKS, below
from network import Architecture, UNet
from optimizer import Optimizer

SAVE_EVERY = 100
WARM_UP_STEPS = 50
# Every restoration begins at the last index, and a short one spends most of its effort there.
SHARE_AT_LAST_INDEX = 0.4


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("photos", type=Path, help="a folder of photographs, searched recursively")
    add("-o", "--output", type=Path, required=True, help="the .safetensors file to write")
    add("--task", choices=TASKS, default="sr4x-bicubic", help="the degradation to undo")
    add("--bridge", choices=["i2sb", "indi", "ir-sde"], default="i2sb", help="the schedule")
    add("--beta-max", type=float, default=0.3, help="I2SB's noise level")
    add("--epsilon", type=float, default=0.01, help="InDI's noise level; 0 is deterministic")
    add("--deviation", type=float, default=20 / 255, help="IR-SDE's noise, for pixels in [-1, 1]")
    add("--cond-x1", action="store_true", help="also show the network the degraded picture")
    add("--ot-ode", action="store_true", help="train and sample without the bridge's noise")

    add("--predict-clean", action="store_true", help="so that no noise in a hole need be cancelled")
    add("--nfe", type=int, default=2, help="the number of steps that cddb takes by default")
    add("--method", help="the sampler that cddb takes by default, if not the task's")
    add("--channels", type=int, default=32, help="base width, a multiple of 32")
    add("--multipliers", type=int, nargs="+", default=[1, 2, 2], help="width of each level")
    add("--start-from", type=Path, help="a model of the same shape to fine-tune")
    add("--steps", type=int, default=4000, help="optimizer steps")
    add("--batch-size", type=int, default=8, help="crops in a step")
    add("--crop", type=int, default=64, help="side of a crop")
    add("--rate", type=float, default=2e-3, help="peak learning rate")
    add("--bfloat16", action="store_true", help="faster where the processor has it")
    add("--compile", action="store_true", help="use torch.compile")
    add("--device", default="cpu", help="a PyTorch device")
    add("--seed", type=int, default=0, help="fixes the first weights and every batch")
    options = parser.parse_args()
    if options.ot_ode and options.bridge != "i2sb":
        parser.error("--ot-ode is I2SB's; for deterministic InDI, give --epsilon 0")
    if options.predict_clean and options.task == "unconditional":
        parser.error("--predict-clean is for bridges")
    # IR-SDE reverts towards the degraded picture, so its network must see that picture.
    options.cond_x1 |= options.bridge == "ir-sde"
    return options


def choose_bridge(options: argparse.Namespace) -> Bridge:
    if options.task == "unconditional":
        return diffusion()
    if options.bridge == "indi":
        return indi(options.epsilon)
    return ir_sde(options.deviation) if options.bridge == "ir-sde" else i2sb(options.beta_max)


def read_photos(folder: Path, crop: int) -> list[Tensor]:
    photos = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in Image.registered_extensions():
            continue
        try:
            with Image.open(path) as image:
                pixels = np.array(ImageOps.exif_transpose(image).convert("RGB"))
        except OSError as error:
            raise SystemExit(f"{path}: {error}; remove it from the folder") from error
        if min(pixels.shape[:2]) >= crop:
            photos.append(torch.from_numpy(pixels).permute(2, 0, 1))
    if not photos:
        raise SystemExit(f"{folder}: no photograph of at least {crop}x{crop} pixels; add some")
    return photos


def random_crop(photos: list[Tensor], side: int) -> Tensor:
    photo = photos[below(len(photos))]
    top, left = (below(extent - side + 1) for extent in photo.shape[1:])
    crop = photo[:, top : top + side, left : left + side].rot90(below(4), (1, 2))
    return (crop.flip(2) if below(2) else crop) / 127.5 - 1


def batch_loss(
    network: torch.nn.Module, bridge: Bridge, photos: list[Tensor], options: argparse.Namespace
) -> Tensor:
    clean = torch.stack([random_crop(photos, options.crop) for _ in range(options.batch_size)])
    degraded = TASKS[options.task](clean)
    index = torch.randint(INTERVAL, (len(clean),))
    if options.task == "unconditional":
        # The measurement gives a restoration its coarse shapes, so the fine end matters most.
        index = index**2 // INTERVAL
    else:
        index[torch.rand(len(clean)) < SHARE_AT_LAST_INDEX] = INTERVAL - 1
    n = index.view(-1, 1, 1, 1)

    state = clean.lerp(degraded.start, bridge.mix[n])
    if not options.ot_ode:
        state += bridge.sigma[n] * torch.randn_like(state)
    target = clean if options.predict_clean else (bridge.kept[n] * state - clean) / bridge.gamma[n]
    weight = torch.ones_like(clean) if degraded.hole is None else degraded.hole.expand_as(clean)

    if options.cond_x1:
        state = torch.cat([state, degraded.start], dim=1)
    device = torch.device(options.device)
    state = state.to(device, memory_format=torch.channels_last)
    with torch.autocast(device.type, torch.bfloat16, enabled=options.bfloat16):
        predicted = network(state, bridge.time[index].to(device))
    error = (predicted.float().cpu() - target).square() * weight
    # The root keeps noisy indices, whose error is large and irreducible, from drowning the rest.
    return (error.sum((1, 2, 3)) / weight.sum((1, 2, 3)) + 1e-3).sqrt().mean()


def write_model(network: UNet, bridge: Bridge, options: argparse.Namespace) -> None:
    settings = {
        "format_version": 1,
        "task": options.task,
        "image_size": 256,
        "bridge": bridge.settings,
        "interval": INTERVAL,
        "t0": 1e-4,
        "t_end": 1.0,
        "ot_ode": options.ot_ode,
        "cond_x1": options.cond_x1,
        "add_x1_noise": False,
        "predicts_clean": options.predict_clean,
        "nfe": options.nfe,
        "method": options.method,
    }
    tensors = {name: t.cpu().half().contiguous() for name, t in network.state_dict().items()}
    save_file(tensors, options.output, metadata={"cddb": json.dumps(settings)})


def main() -> None:
    options = parse_arguments()
    photos = read_photos(options.photos, options.crop)
    bridge = choose_bridge(options)
    torch.manual_seed(options.seed)
    inputs = 6 if options.cond_x1 else 3
    network = UNet(Architecture(inputs, 3, options.channels, tuple(options.multipliers)))
    if options.start_from:
        network.load_state_dict(load_file(options.start_from))
    network.to(options.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimizer = Optimizer(network)

    progress, first_step = options.output.with_suffix(".resume"), 0
    if progress.exists():
        first_step, weights, optimizer.momenta, adam = torch.load(progress)
        network.load_state_dict(weights)
        optimizer.adam.load_state_dict(adam)
    if options.compile:
        network.compile()

    began, losses = time.monotonic(), []
    for step in range(first_step + 1, options.steps + 1):
        torch.manual_seed(options.seed * options.steps + step)
        network.zero_grad()
        loss = batch_loss(network, bridge, photos, options)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        remaining = 1 - (step - 1) / options.steps
        optimizer.step(options.rate * min(step / WARM_UP_STEPS, 1, remaining / 0.7))
        losses.append(loss.item())
        if step % SAVE_EVERY == 0:
            minutes, recent = (time.monotonic() - began) / 60, np.mean(losses[-SAVE_EVERY:])
            print(f"step {step}: loss {recent:.4f} after {minutes:.1f} min", flush=True)
            state = (step, network.state_dict(), optimizer.momenta, optimizer.adam.state_dict())
            torch.save(state, partial := progress.with_suffix(".partial"))
            partial.replace(progress)
    write_model(network, bridge, options)
    progress.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
