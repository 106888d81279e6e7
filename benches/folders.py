"""Measure how `cddb restore` grows with the number of files and with the size of a picture."""

import argparse
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
# A child's peak memory counts its parent's, so a small process stands between.
PROBE = """import resource, subprocess, sys
code = subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL).returncode
print(code, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def measure(label: str, command: list[str], source: Path, expected_code: int = 0) -> None:
    probe = [sys.executable, "-S", "-c", PROBE, *command, str(source), "-o", f"{source}.out"]
    began = time.perf_counter()
    code, kibibytes = map(
        int, subprocess.run(probe, stdout=subprocess.PIPE, check=True).stdout.split()
    )
    seconds = time.perf_counter() - began
    if code != expected_code:
        raise SystemExit(f"{label}: cddb exited with {code}")
    print(f"{label:<36}{seconds:8.2f} s{kibibytes * 1024 / 1e6:8.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cddb", type=Path, default=ROOT / "target/release/cddb")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    command = [str(options.cddb), "restore", "--device", options.device]
    photo = Image.open(ROOT / "samples/cat-clean.png")

    with tempfile.TemporaryDirectory() as name:
        for count in (100, 1000):
            (folder := Path(name) / str(count)).mkdir()
            for index in range(count):
                photo.crop((index % 200, 50, index % 200 + 16, 66)).save(folder / f"{index}.png")
            measure(f"{count} files, to 64x64", command, folder)

        for width, height in ((288, 232), (848, 792)):
            photo.resize((width, height)).save(file := Path(name) / f"{width}.png")
            measure(f"one file, to {16 * width * height / 1e6:.2f} megapixels", command, file)

        header = b"IHDR" + struct.pack(">II", 100_000, 100_000) + file.read_bytes()[24:29]
        checksum = struct.pack(">I", zlib.crc32(header))
        (bomb := Path(name) / "bomb.png").write_bytes(
            file.read_bytes()[:12] + header + checksum + file.read_bytes()[33:]
        )
        measure("a header of 100,000x100,000, refused", command, bomb, 1)


if __name__ == "__main__":
    main()
