"""Deblurring, JPEG, inpainting and noise, through the command."""

import numpy as np
import pytest
from PIL import Image, ImageOps

from jpeg_intervals import share_inside
from support import CLEAN, cddb, json_lines, pixels, psnr, write_crop


@pytest.fixture
def clean(tmp_path):
    return write_crop(tmp_path / "clean.png", 75, 53, left=40, top=50, source=CLEAN)


def write_mask(path, size, box=(20, 12, 44, 36)):
    path.parent.mkdir(parents=True, exist_ok=True)
    mask = Image.new("L", size)
    mask.paste(255, box)
    mask.save(path)
    return path


def test_a_kernel_is_the_picture_of_one_bright_pixel(tmp_path):
    kernel = np.array([[0, 0, 100], [0, 50, 0], [25, 80, 0]], np.uint8)
    Image.fromarray(kernel).save(tmp_path / "k.png")
    np.savetxt(tmp_path / "k.csv", kernel, delimiter=",")
    dot = np.zeros((7, 7), np.uint8)
    dot[3, 3] = 255
    Image.fromarray(dot).save(tmp_path / "dot.png")
    for name in ("k.png", "k.csv"):
        task = ["--task", "deblur", "--kernel", tmp_path / name]
        cddb("degrade", tmp_path / "dot.png", "-o", tmp_path / "out.png", *task)
        assert (pixels(tmp_path / "out.png") == np.pad(kernel, 2)).all()


@pytest.mark.parametrize("kernel", ["gaussian:1.5", "box:4", "streak.txt"])
def test_deblurring_sharpens(tmp_path, clean, kernel):
    np.savetxt(tmp_path / "streak.txt", np.eye(7))
    task = ["--task", "deblur", "--kernel", kernel]
    cddb("degrade", clean, "-o", "blurred.png", *task, cwd=tmp_path)
    cddb("restore", "blurred.png", "-o", "out.png", *task, cwd=tmp_path)
    assert psnr(tmp_path / "out.png", clean) > psnr(tmp_path / "blurred.png", clean) + 2


@pytest.mark.parametrize(
    "form",
    [
        {"subsampling": 2},
        {"subsampling": 1, "progressive": True},
        {"subsampling": 0},
        {"mode": "L"},
        *({"subsampling": 1, "orientation": number} for number in range(2, 9)),
    ],
    ids=str,
)
def test_a_restored_jpeg_agrees_with_its_file(tmp_path, form):
    form = dict(form)
    original = Image.open(CLEAN).crop((30, 30, 161, 137)).convert(form.pop("mode", "RGB"))
    exif = Image.Exif()
    exif[0x0112] = form.pop("orientation", 1)
    original.save(tmp_path / "in.jpg", quality=10, exif=exif, **form)
    original.save(tmp_path / "original.png", exif=exif)
    upright, decoded = (
        ImageOps.exif_transpose(Image.open(tmp_path / name)) for name in ("original.png", "in.jpg")
    )

    options = ["--task", "jpeg", "--method", "cddb", "--json"]
    result = cddb("restore", tmp_path / "in.jpg", "-o", tmp_path / "out.png", *options)
    assert share_inside(tmp_path / "out.png", tmp_path / "in.jpg") >= 0.99
    assert psnr(tmp_path / "out.png", upright) > psnr(decoded, upright)
    assert json_lines(result)[0]["residual"] < 1e-3


def test_guidance_is_what_keeps_a_jpeg_inside_its_intervals(tmp_path, clean):
    """At high quality the intervals are so narrow that the plain bridge leaves them."""
    Image.open(clean).save(tmp_path / "in.jpg", quality=85)
    shares = {}
    for method in ("ddb", "cddb"):
        options = ["--task", "jpeg", "--method", method, "--nfe", 4]
        cddb("restore", tmp_path / "in.jpg", "-o", tmp_path / "out.png", *options)
        shares[method] = share_inside(tmp_path / "out.png", tmp_path / "in.jpg")
    assert shares["ddb"] < 0.99 <= shares["cddb"]


def test_degrade_writes_the_jpeg_that_pillow_would(tmp_path, clean):
    cddb("degrade", clean, "-o", tmp_path / "out", "--task", "jpeg", "--quality", 20)
    Image.open(clean).save(tmp_path / "pillow.jpg", quality=20)
    assert (pixels(tmp_path / "out/clean.jpg") == pixels(tmp_path / "pillow.jpg")).all()


def test_inpainting_keeps_what_is_known_and_ignores_the_hole(tmp_path, clean):
    mask = write_mask(tmp_path / "mask.png", (75, 53))
    hole, task = pixels(mask) > 0, ["--task", "inpaint"]
    cddb("degrade", clean, "-o", tmp_path / "white.png", *task, "--mask", mask)
    assert (pixels(tmp_path / "white.png")[hole] == 255).all()
    transparent = Image.open(clean)
    transparent.putalpha(ImageOps.invert(Image.open(mask)))
    transparent.save(tmp_path / "transparent.png")

    cddb("restore", tmp_path / "white.png", "-o", tmp_path / "a.png", *task, "--mask", mask)
    cddb("restore", clean, "-o", tmp_path / "b.png", *task, "--mask", tmp_path / "transparent.png")
    cddb("restore", tmp_path / "transparent.png", "-o", tmp_path / "c.png", *task)
    a, b, c = (pixels(tmp_path / f"{name}.png") for name in "abc")
    assert (a == b).all() and (a == c).all()
    assert (a[~hole] == pixels(clean)[~hole]).all()
    assert psnr(a[hole], pixels(clean)[hole]) > 12


def test_a_folder_of_masks_pairs_by_name(tmp_path):
    boxes = {"a": (2, 2, 8, 8), "sub/b": (10, 10, 16, 16)}
    for name in [*boxes, "lonely"]:
        write_crop(tmp_path / f"in/{name}.png", 20, 20)
    for name, box in boxes.items():
        write_mask(tmp_path / f"masks/{name}.bmp", (20, 20), box)
    options = ["--task", "inpaint", "--mask", tmp_path / "masks"]
    result = cddb("restore", tmp_path / "in", "-o", tmp_path / "out", *options, code=1)
    assert "masks/lonely.png" in result.stderr
    for name, box in boxes.items():
        changed = pixels(tmp_path / f"out/{name}.png") != pixels(tmp_path / f"in/{name}.png")
        assert Image.fromarray(changed.any(2)).getbbox() == box


@pytest.mark.parametrize(("mode", "colour"), [("RGB", (120, 130, 140)), ("L", 120)])
def test_degrade_adds_the_stated_noise(tmp_path, mode, colour):
    Image.new(mode, (400, 400), colour).save(tmp_path / "flat.png")
    cddb("degrade", tmp_path / "flat.png", "-o", tmp_path / "out.png", "--noise-sigma", 0.03)
    noise = (pixels(tmp_path / "out.png") - np.array(colour)) / 255
    assert noise.std() == pytest.approx(0.03, rel=0.02) and abs(noise.mean()) < 1e-3


def test_more_gradient_steps_leave_less_residual(tmp_path):
    small = write_crop(tmp_path / "in.png", 16, 16)

    def residual(*options):
        options = [*options, "--guidance", "adjoint", "--step-size", 8, "--json"]
        return json_lines(cddb("restore", small, "-o", tmp_path / "o.png", *options))[0]["residual"]

    assert residual("--gradient-steps", 8) < residual() / 2 < residual("--method", "ddb") / 2


@pytest.mark.parametrize(
    "task",
    [
        ["--task", "deblur", "--kernel", "gaussian:1", "--method", "cddb-deep"],
        ["--task", "jpeg", "--gradient-steps", "2"],
        ["--task", "inpaint-center", "--method", "cddb-deep"],
        ["--task", "sr4x-pool", "--noise-sigma", "0.02", "--spacing", "quadratic"],
    ],
    ids=lambda task: task[1],
)
def test_cuda_agrees_with_the_cpu(tmp_path, task):
    source = write_crop(tmp_path / "in.jpg", 13, 11)
    for device in ("cpu", "cuda"):
        cddb("restore", source, "-o", tmp_path / f"{device}.png", *task, "--nfe", 3, device=device)
    assert psnr(tmp_path / "cpu.png", tmp_path / "cuda.png") >= 50


def test_the_published_blur_warns_that_it_is_no_convolution(tmp_path):
    Image.open(CLEAN).resize((256, 256)).save(tmp_path / "clean.png")
    task = ["--task", "blur-gauss"]
    cddb("degrade", tmp_path / "clean.png", "-o", tmp_path / "in.png", *task)
    result = cddb("restore", tmp_path / "in.png", "-o", tmp_path / "out.png", *task)
    assert "not a convolution" in result.stderr
    assert psnr(tmp_path / "out.png", tmp_path / "clean.png") > psnr(
        tmp_path / "in.png", tmp_path / "clean.png"
    )


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--task deblur", 2, "needs the blur's kernel"),
        ("--task deblur --kernel box:55", 1, "larger than this 75x53 picture"),
        ("--task deblur --kernel gaussian:-1", 2, "sigma is -1"),
        ("--task deblur --kernel disk:3", 2, "no kernel `disk:3`"),
        ("--task deblur --kernel absent.txt", 1, "absent.txt"),
        ("--kernel box:3", 2, "takes no kernel"),
        ("--task inpaint", 1, "no mask and no transparency"),
        ("--task inpaint-freeform1020 --mask small.png", 1, "the mask is 50x50"),
        ("--mask small.png", 2, "takes no mask"),
        ("--task jpeg", 1, "not a JPEG file"),
        ("--task jpeg-10 --guidance adjoint", 2, "no adjoint"),
        ("--task blur-uni", 1, "256x256"),
        ("--noise-sigma 8", 2, "divide 8-bit steps by 255"),
        ("--task deblur --kernel box:3 --step-size 3000 --nfe 3", 1, "lower the step size"),
    ],
)
def test_what_cannot_work_is_explained(tmp_path, clean, options, code, message):
    write_mask(tmp_path / "small.png", (50, 50))
    result = cddb("restore", clean, "-o", "out.png", *options.split(), cwd=tmp_path, code=code)
    assert message in result.stderr
    assert not (tmp_path / "out.png").exists()
