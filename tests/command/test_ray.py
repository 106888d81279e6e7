"""The Ray driver, on a local cluster."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from serving import TIMEOUT, png, wait_for
from support import BINARY, ROOT, cddb, contents


def start(tmp_path, *options):
    command = [sys.executable, ROOT / "deploy/ray_restore.py", "in", "-o", "out", "--cddb", BINARY]
    env = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, "--device", "cpu", *options], cwd=tmp_path, env=env, **pipes)


def workers_restoring(folder):
    """The process of each Ray worker, with that of the cddb that it runs on `folder`."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if (process / "cmdline").read_bytes().split(b"\0")[1:3] == [b"restore", bytes(folder)]:
                parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
                found[int(parent)] = int(process.name)
        except OSError:
            continue
    return found


def test_two_workers_and_one_is_killed(tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    for index in range(60):
        folder = "in/sub" if index % 4 else "in"
        (tmp_path / folder / f"{index} $HOME.png").write_bytes(png(32, 32, index))
    (tmp_path / "in/damaged.png").write_bytes(png(8, 8)[:50])
    (tmp_path / "in/notes.txt").write_text("no picture")
    options = ["--seed", "3", "--batch-size", "1"]
    cddb("restore", tmp_path / "in", "-o", tmp_path / "alone", *options, code=1)

    def each_has_reported():
        reports = list((tmp_path / "out").glob(".cddb-ray-*/*"))
        return len(reports) == 2 and all(b'"output"' in path.read_bytes() for path in reports)

    with start(tmp_path, "--chunks", "2", "--", *options) as driver:
        try:
            wait_for(lambda: driver.poll() is not None or each_has_reported())
            (victim, orphan), _ = workers_restoring(tmp_path / "in").items()
            os.kill(victim, signal.SIGKILL)
            wait_for(lambda: orphan not in workers_restoring(tmp_path / "in").values())
            assert len(list((tmp_path / "out").rglob("*.png"))) < 60
            report, messages = driver.communicate(timeout=TIMEOUT)
        finally:
            driver.kill()

    assert driver.returncode == 1 and "in all: 60 restored, 1 failed" in messages, messages
    assert "finished before" in messages, "the killed chunk went on where it had stopped"
    assert contents(tmp_path / "out") == contents(tmp_path / "alone")
    inputs = [json.loads(line)["input"] for line in report.splitlines()]
    assert inputs == sorted(map(str, (tmp_path / "in").rglob("*.png")))


def test_wrong_usage_ends_the_run(tmp_path):
    (tmp_path / "in").mkdir(), (tmp_path / "in/a.png").write_bytes(png(4, 4))
    with start(tmp_path, "--", "--task", "deblur") as driver:
        _, messages = driver.communicate(timeout=TIMEOUT)
    assert driver.returncode == 2 and messages.count("needs the blur's kernel") == 1, messages
    assert not list((tmp_path / "out").iterdir())
