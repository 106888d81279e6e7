"""Measure a step on several threads against one, beside the most that the machine could give.

The runs take turns of a fraction of a second, so that a machine's changes of speed fall on all.
The ceiling is that of as many processes of one thread each, which share no work and never wait.
"""

import argparse
import json
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# For one thread. More threads get shorter turns, so that all runs end at about the same time.
TURN_SECONDS = 0.5


@dataclass
class Run:
    threads: int
    processes: list[subprocess.Popen[bytes]]
    seconds_given: float = 0.0

    def send(self, number: signal.Signals) -> None:
        for process in self.processes:
            process.send_signal(number)

    def take_turn(self) -> None:
        began = time.perf_counter()
        self.send(signal.SIGCONT)
        time.sleep(TURN_SECONDS / self.threads)
        self.send(signal.SIGSTOP)
        self.seconds_given += time.perf_counter() - began

    def steps_a_second(self, all_seconds: float) -> float:
        """While it ran. Its own clock counted the others' turns too."""
        reports = [json.loads(process.communicate()[0]) for process in self.processes]
        by_its_clock: float = sum(1000 / report["ms_per_step"] for report in reports)
        return by_its_clock * all_seconds / self.seconds_given


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cddb", type=Path, default=ROOT / "target/release/cddb")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--steps", default="5", help="timed steps of each run")
    options = parser.parse_args()
    command = [str(options.cddb), "bench", "--device", "cpu", "--model", "adm256", "--json"]
    command += ["--batch-size", "1", "--steps", options.steps, "--threads"]

    def start(threads: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen([*command, str(threads)], stdout=subprocess.PIPE)

    shapes = [(1, 1), (options.threads, 1), (1, options.threads)]
    runs = [Run(threads, [start(threads) for _ in range(count)]) for threads, count in shapes]
    processes = [process for run in runs for process in run.processes]
    try:
        for run in runs:
            run.send(signal.SIGSTOP)
        while any(process.poll() is None for process in processes):
            for run in runs:
                run.take_turn()
    finally:
        for process in processes:
            process.kill()
    if any(process.returncode for process in processes):
        raise SystemExit("cddb bench failed")

    all_seconds = sum(run.seconds_given for run in runs)
    one, threaded, ceiling = (run.steps_a_second(all_seconds) for run in runs)
    print(f"one thread: {1 / one:.2f} s a step")
    print(f"{options.threads} threads: {threaded / one:.2f} times as fast")
    print(f"{options.threads} processes: {ceiling / one:.2f} times as fast")


if __name__ == "__main__":
    main()
