"""Time smfi and its peers in turn, each in a process of its own. See docs/performance.md."""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from cases import CASES

LIBRARIES = "import numpy, scipy, pandas, formulaic"
LONG = 15  # seconds: a run that takes longer needs no warm-up, and is timed once
IMPORT_AIM = 1 / 1.3
USE_AIMS = {"impute": 1 / 5, "get_prediction": 1 / 5, "profile": 1}  # the fit's time over theirs


def serve(name, contestant, share):
    """Fit once for each line that comes in, and answer with a line of JSON."""
    case = CASES[name]
    data = case.data(float(share)) if case.scales else case.data()
    print(json.dumps(memory("self", "VmRSS")), flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        answer = getattr(case, contestant)(data)
        print(json.dumps(answer | {"seconds": time.perf_counter() - start}), flush=True)


def memory(process, kind="VmHWM"):
    """In MB, from Linux's own account. The default is the peak."""
    return int(re.search(kind + r":\s*(\d+)", Path(f"/proc/{process}/status").read_text())[1]) / 1e3


class Worker(subprocess.Popen):
    def __init__(self, *command):
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.times = []

    @classmethod
    def python(cls, name, contestant, share=1.0):
        worker = cls(sys.executable, __file__, "--serve", name, contestant, str(share))
        worker.idle = json.loads(worker.stdout.readline())
        return worker

    def run(self):
        print(file=self.stdin, flush=True)
        if not (line := self.stdout.readline()):
            raise SystemExit(f"This worker failed: {self.args}")
        self.answer, self.peak = json.loads(line), memory(self.pid)
        self.times.append(self.answer["seconds"])

    @property
    def seconds(self):
        return statistics.median(self.times[1:] or self.times)  # the first run warms up

    @property
    def is_slow(self):
        return len(self.times) == 1 and self.times[0] > LONG


def in_turn(workers, runs):
    """Quick work gets more runs, since its times are noisier."""
    for worker in workers:
        worker.run()
    for count in range(10 * runs):
        if count >= runs and sum(sum(each.times[1:]) for each in workers) > 5:
            break
        if not (quick := [each for each in workers if not each.is_slow]):
            break
        for worker in quick:
            worker.run()


def distance(ours, theirs):
    """The largest difference between two answers, in standard errors."""
    errors = np.array(ours["errors"])
    differences = [np.subtract(ours[key], theirs[key]) / errors for key in ("estimates", "errors")]
    if "ends" in ours:
        differences.append(np.subtract(ours["ends"], theirs["ends"]) / errors.repeat(2))
    return np.abs(np.concatenate(differences)).max()


def against_peer(name, runs, rscript):
    """Whether the answers agree, and the speed-up."""
    case = CASES[name]
    with ExitStack() as stack:
        ours = stack.enter_context(Worker.python(name, "ours"))
        if case.peer == "glmm":
            peer = Worker.python(name, "glmm")
        else:
            data, path = case.data(), Path(stack.enter_context(tempfile.TemporaryDirectory()), "d")
            data.to_csv(path, index=False)
            script, factors = Path(__file__).with_name("peers.R"), data.select_dtypes("category")
            peer = Worker(rscript, script, case.peer, case.formula, path, *factors)
        in_turn([ours, stack.enter_context(peer)], runs)
    apart = distance(ours.answer, peer.answer)
    print(
        f"| {case.title} | {ours.seconds:.3g} | {case.peer_title} | {peer.seconds:.3g} "
        f"| {peer.seconds / ours.seconds:.3g} "
        f"| {ours.peak:,.0f} / {peer.peak:,.0f} | {apart:.1g} |"
    )
    return apart <= case.agreement and ours.answer["llf_error"] <= 0.1, peer.seconds / ours.seconds


def imports(runs):
    """The lesser speed-up."""
    times = {"import smfi": [], "from smfi import lm": [], LIBRARIES: []}
    with tempfile.TemporaryDirectory() as folder:  # for bytecode, which an installed package has
        compiled = {**os.environ, "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(4 * runs + 1):
            for code, found in times.items():
                start = time.perf_counter()
                subprocess.run([sys.executable, "-c", code], check=True, env=compiled)
                found.append(time.perf_counter() - start)
    seconds = {code: statistics.median(found[1:]) for code, found in times.items()}
    theirs = seconds.pop(LIBRARIES)
    for code, ours in seconds.items():
        print(
            f"| `{code}` | {ours:.3g} | numpy, scipy, pandas and formulaic | {theirs:.3g} "
            f"| {theirs / ours:.3g} | | |"
        )
    return theirs / max(seconds.values())


def growth(name, runs):
    with Worker.python(name, "ours", 0.1) as small, Worker.python(name, "ours") as large:
        in_turn([small, large], runs)
    used = [each.peak - each.idle for each in (small, large)]
    print(
        f"| {CASES[name].title} | {small.seconds:.3g} | {large.seconds:.3g} "
        f"| {large.seconds / small.seconds:.1f} | {used[0]:,.0f} | {used[1]:,.0f} "
        f"| {used[1] / used[0]:.1f} |"
    )


def uses(name, runs):
    """The fit's time over that of each use."""
    with Worker.python(name, "uses") as worker:
        in_turn([worker], runs)
    fit, *others = worker.answer["steps"]
    ratios = " | ".join(f"{each / fit:.2g}" for each in others)
    print(f"| {CASES[name].title} | {fit:.3g} | {ratios} | {worker.peak:,.0f} |")
    pairs = zip(USE_AIMS.items(), others, strict=True)
    return {f"{name} {use}": (fit / seconds, aim) for (use, aim), seconds in pairs}


def alone(name, runs):
    with Worker.python(name, "ours") as worker:
        in_turn([worker], runs)
    case = CASES[name]
    formula = re.sub(r"x0 .* (x\d+)", r"x0 + ... + \1", case.formula).replace("|", r"\|")
    print(f"| {case.title} | `{formula}` | {worker.seconds:.3g} | {worker.peak:,.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(CASES)} and import")
    parser.add_argument("--runs", type=int, default=3, help="the fewest timed runs")
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--serve", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        return serve(*given.serve)
    names = [name for name in given.names or CASES if name != "import"]
    print("| Work | smfi, s | Peer | Peer, s | Speed-up | Peak MB | Apart |\n" + "|---" * 7 + "|")
    found = {n: against_peer(n, given.runs, given.rscript) for n in names if CASES[n].peer}
    apart = [name for name, (agrees, _) in found.items() if not agrees]
    speeds = {name: (speed, CASES[name].target) for name, (_, speed) in found.items()}
    if not given.names or "import" in given.names:
        speeds["import"] = imports(given.runs), IMPORT_AIM
    print("\n| Work | A tenth, s | All, s | Ratio | A tenth, MB | All, MB | Ratio |")
    print("|---" * 7 + "|")
    for name in (name for name in names if CASES[name].scales):
        growth(name, given.runs)
    print("\n| Work | Fit, s | `impute` | `get_prediction` | A profile interval | Peak MB |")
    print("|---" * 6 + "|")
    for name in (name for name in names if CASES[name].is_used):
        speeds |= uses(name, given.runs)
    print("\n| Work | Formula | smfi, s | Peak MB |\n" + "|---" * 4 + "|")
    for name in (name for name in names if not (CASES[name].peer or CASES[name].scales)):
        alone(name, given.runs)
    print()
    for name, (speed, aim) in speeds.items():
        if speed < aim:
            print(f"Under its aim: {name}, {speed:.3g} for {aim:.3g}")
    return f"The answers do not agree: {', '.join(apart)}" if apart else None


if __name__ == "__main__":
    sys.exit(main())
