"""Check every layer on a GPU against the CPU, and time the headline problems there.

python scripts/gpu_report.py               # from a checkout, with nothing installed
python scripts/gpu_report.py contract      # some of its sections
python scripts/gpu_report.py --device cpu  # a small trial of the report itself

It prints as it goes, and ends within its time limit. It exits with 1 if anything failed or was left
undone.

It needs torch, torchvision, NumPy, SciPy, Numba, safetensors, tqdm, Pillow and scikit-image.
"""

import argparse
import os
import platform
import queue
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Deterministic products need this.
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")  # The processes fill the cores.

import torch  # noqa: E402
from benchmarks import by_hand  # noqa: E402
from benchmarks.timing import header, row  # noqa: E402
from contract import CASES, CHECKS  # noqa: E402
from report import jobs  # noqa: E402
from report.workers import Outcome, Worker  # noqa: E402

LONGEST_CHECK = 120
"""Seconds, after which one check counts as hung."""


class Report:
    def __init__(self, device: torch.device) -> None:
        self.device, self.small, self.failures = device, device.type != "cuda", 0
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        self.workers = [Worker(1) for _ in range(min(cores, 2 if self.small else 12))]

    def passed(self, what: str, outcome: Outcome) -> bool:
        if outcome.failure is not None:
            self.failures += 1
            print(f"FAILED {what}: {outcome.failure}", flush=True)
        return outcome.failure is None

    def contract(self, deadline: float) -> None:
        """Every layer, operator and prior on the device, against the plain step on the CPU."""
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self.workers:
            idle.put(worker)

        def check(name: str, case: str) -> Outcome:
            worker = idle.get()
            limit = min(deadline, time.monotonic() + LONGEST_CHECK)
            outcome = worker.run(limit, jobs.check, name, case, self.device)
            idle.put(worker)
            return outcome

        cases = [name for name in CASES if not self.small or "," not in name and CASES[name].one_op]
        header("check", "cases that agree", "that fail", "left out", "worst difference")
        with ThreadPoolExecutor(len(self.workers)) as pool:
            started = {name: [pool.submit(check, name, case) for case in cases] for name in CHECKS}
            for name, futures in started.items():
                found = [
                    future.result().value
                    for case, future in zip(cases, futures, strict=True)
                    if self.passed(f"{name} of {case}", future.result())
                ]
                differences = [each for each in found if each is not None]
                counts = len(differences), len(cases) - len(found), found.count(None)
                row(name, *counts, f"{max(differences):.0e}" if differences else "–")

    def speed(self, deadline: float) -> None:
        """The defaults beside tuned hand-written loops, at equal accuracy. A ratio above 1 means
        that ppa_torch is faster. The host's share is the time for which the device is idle."""
        count, styles = len(jobs.PROBLEMS), by_hand.styles(self.device)
        ready: list[list[str]] = [[] for _ in range(count)]
        names = [f"{jobs.PROBLEMS[k][0]}, {jobs.side_of(k, self.device)}²" for k in range(count)]
        prepared_by = deadline - 0.3 * (deadline - time.monotonic())

        def prepare(first: int) -> None:
            for k in range(first, count, len(self.workers)):
                for style in styles[:1] if self.small and k else styles:
                    job = jobs.prepare, k, self.device, style
                    if self.passed(
                        f"{names[k]}, {style}", self.workers[first].run(prepared_by, *job)
                    ):
                        ready[k].append(style)

        with ThreadPoolExecutor(len(self.workers)) as pool:
            list(pool.map(prepare, range(len(self.workers))))
        header("problem", "ppa_torch (steps)", "host", "device", *by_hand.loop_columns(self.device))
        for k in filter(ready.__getitem__, range(count)):  # One at a time, with the others idle.
            worker = self.workers[k % len(self.workers)]
            outcome = worker.run(deadline, jobs.timings, k, self.device, tuple(ready[k]))
            for way, cells in outcome.value.items() if self.passed(names[k], outcome) else ():
                row(way if way == jobs.REPLAYED else names[k], *cells)

    def deblur(self, deadline: float) -> None:
        """`ppa.deblur` on a shaken colour photograph."""
        header("model", "first call", "second call", "gain")
        for name in jobs.RESTORATIONS:
            outcome = self.workers[0].run(deadline, jobs.restoration, name, self.device)
            if self.passed(name, outcome):
                row(name, *outcome.value)


SECTIONS = {Report.contract: 4.5, Report.speed: 4.5, Report.deblur: 1.0}
"""Each with its share of the time. What one leaves over goes to those after it."""


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _arguments() -> Any:
    formatter, names = argparse.RawTextHelpFormatter, [each.__name__ for each in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(names))
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--seconds", type=float, default=440, help="the time limit (default: 440)")
    args = parser.parse_args()
    if set(args.sections) - set(names):
        parser.error(f"expected sections from: {', '.join(names)}")
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device; --device cpu tries the report without one")
    return args


def main() -> int:
    args, start = _arguments(), time.monotonic()
    report = Report(torch.device(args.device))
    where = platform.machine() if report.small else torch.cuda.get_device_name()
    print(where, *map(_version, ("torch", "triton", "numba")), sep=", ", flush=True)
    left = {s: share for s, share in SECTIONS.items() if s.__name__ in args.sections} or {
        **SECTIONS
    }
    try:
        for section in list(left):
            print(f"\n## {section.__name__}\n\n{' '.join(section.__doc__.split())}\n", flush=True)
            now, share = time.monotonic(), left[section] / sum(left.values())
            section(report, now + share * (start + args.seconds - now))
            del left[section]
    finally:
        with ThreadPoolExecutor(len(report.workers)) as pool:
            list(pool.map(Worker.stop, report.workers))
    print(f"\n{report.failures} failed, in {time.monotonic() - start:.0f} s")
    return int(report.failures > 0)


if __name__ == "__main__":
    sys.exit(main())
