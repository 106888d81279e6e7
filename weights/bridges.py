"""The noise schedule that joins a clean picture to its degraded one."""

from dataclasses import dataclass

import torch
from torch import Tensor

INTERVAL = 1000


@dataclass(frozen=True)
class Bridge:
    """By index n, the state is `(1 - mix) clean + mix start + sigma z`.

    The network sees `time` and predicts `(state - clean) / gamma`.
    """

    settings: dict[str, str | float]
    time: Tensor
    mix: Tensor
    sigma: Tensor
    gamma: Tensor


def i2sb(beta_max: float) -> Bridge:
    rising = torch.linspace(1e-2, (beta_max / INTERVAL) ** 0.5, INTERVAL).double() ** 2
    beta = torch.cat([rising[: INTERVAL // 2], rising[: INTERVAL // 2].flip(0)])
    forward, backward = beta.cumsum(0), beta.flip(0).cumsum(0).flip(0)
    mix = forward / (forward + backward)
    return Bridge(
        settings={"kind": "i2sb", "beta_max": beta_max},
        time=torch.linspace(1e-4, 1, INTERVAL) * INTERVAL,
        mix=mix.float(),
        sigma=(mix * backward).sqrt().float(),
        gamma=forward.sqrt().float(),
    )
