"""Whole restorations against the authors' program."""

import pytest
from support import SHARED, cddb, psnr

pytestmark = pytest.mark.shared
REFERENCE = SHARED / "reference"


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("checkpoint", ["sr4x-bicubic", "channels-last"])
@pytest.mark.parametrize("name", ["ddb", "cddb.pinv", "cddb.released"])
def test_restored_pictures(tmp_path, name, checkpoint, device):
    method, _, guidance = name.partition(".")
    options = ["--model", REFERENCE / "checkpoints" / checkpoint, "--nfe", 5, "--ot-ode"]
    options += ["--method", method, "--guidance", guidance or "pinv"]
    output = tmp_path / "out.png"
    cddb("restore", REFERENCE / "restored/input.png", "-o", output, *options, device=device)
    assert psnr(output, REFERENCE / f"restored/{name}.png") >= (60 if device == "cpu" else 50)
