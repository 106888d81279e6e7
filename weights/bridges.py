"""The noise schedules that join a clean picture to its degraded one."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

INTERVAL = 1000
TIME = torch.linspace(1e-4, 1, INTERVAL) * INTERVAL
"""The network's time input at each index."""


@dataclass(frozen=True)
class Bridge:
    """By index n, the state is `(1 - mix) clean + mix start + sigma z`.

    The network sees `time`, and predicts `(kept state - clean) / gamma`.
    """

    settings: dict[str, str | float]
    mix: Tensor
    sigma: Tensor
    gamma: Tensor
    kept: Tensor = field(default_factory=lambda: torch.ones(INTERVAL))
    time: Tensor = field(default_factory=lambda: TIME)


def i2sb(beta_max: float) -> Bridge:
    rising = torch.linspace(1e-2, (beta_max / INTERVAL) ** 0.5, INTERVAL).double() ** 2
    beta = torch.cat([rising[: INTERVAL // 2], rising[: INTERVAL // 2].flip(0)])
    forward, backward = beta.cumsum(0), beta.flip(0).cumsum(0).flip(0)
    mix = forward / (forward + backward)
    return Bridge(
        settings={"kind": "i2sb", "beta_max": beta_max},
        mix=mix.float(),
        sigma=(mix * backward).sqrt().float(),
        gamma=forward.sqrt().float(),
    )


def indi(epsilon: float) -> Bridge:
    t = torch.arange(1, INTERVAL + 1) / INTERVAL
    return Bridge({"kind": "indi", "epsilon": epsilon}, t, t * epsilon, t.hypot(t * epsilon))


def ir_sde(deviation: float) -> Bridge:
    """Mean reversion on a cosine schedule, until 0.5% of the clean picture is left."""
    t = torch.arange(INTERVAL + 1).double() / INTERVAL
    cosine = torch.cos((t + 0.008) / 1.008 * math.pi / 2) ** 2
    theta = (1 - cosine[1:] / cosine[0]).cumsum(0)
    kept = 0.005 ** (theta / theta[-1])
    mix, sigma = (1 - kept).float(), deviation * (1 - kept**2).sqrt().float()
    return Bridge({"kind": "ir-sde", "deviation": deviation}, mix, sigma, mix.hypot(sigma))


def diffusion() -> Bridge:
    """ADM's diffusion, as a bridge to a blank picture.

    The network predicts the velocity, because a small one cannot predict the noise exactly enough
    to recover a picture that is nearly drowned in it.
    """
    signal = (1 - torch.linspace(1e-4, 0.02, INTERVAL).double()).cumprod(0).sqrt()
    kept, sigma = signal.float(), (1 - signal**2).sqrt().float()
    settings: dict[str, str | float] = {"kind": "diffusion", "predicts": "velocity"}
    return Bridge(settings, 1 - kept, sigma, sigma, kept, torch.arange(INTERVAL).float())
