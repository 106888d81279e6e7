"""The built-in models on photographs that they never saw."""

import numpy as np
import pytest
import torch
from degradations import BICUBIC_TAPS, filter_matrix
from support import ROOT, SHARED, cddb, mean_psnr, pixels, psnr

EVAL = SHARED / "photos/eval"


def test_the_weights_are_small():
    sizes = [path.stat().st_size for path in (ROOT / "weights").glob("*.safetensors")]
    assert max(sizes) <= 4_000_000 and sum(sizes) < 20_000_000


def score(tmp_path, degraded, *options):
    output = tmp_path / f"restored{len(list(tmp_path.iterdir()))}"
    cddb("restore", degraded, "-o", output, *options)
    return mean_psnr(output, EVAL)


@pytest.mark.shared
def test_super_resolution(tmp_path):
    cddb("degrade", EVAL, "-o", tmp_path / "small")
    assert score(tmp_path, tmp_path / "small", "--nfe", 1) >= 25.5

    lift = torch.linalg.pinv(filter_matrix(BICUBIC_TAPS, 256, 4)).numpy()

    def pseudo_inverse(path):
        planes = pixels(path).transpose(2, 0, 1)
        return (lift @ planes @ lift.T).transpose(1, 2, 0).round().clip(0, 255)

    small = sorted((tmp_path / "small").glob("*.png"))
    baseline = np.mean([psnr(pseudo_inverse(path), EVAL / path.name) for path in small])
    assert baseline == pytest.approx(25.01, abs=0.02)
    assert score(tmp_path, tmp_path / "small") > baseline
