"""Work leaves the process as it found it, and needs no thread of its own."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy.special import expit

import smfi
from smfi.numerics import threads

# In a process of its own, since this one is held to one BLAS thread.
OVERLAPPING = """
import os, threading
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "2"
from threadpoolctl import threadpool_info
from smfi.numerics.arrays import numerical_work

def counts():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

def other():
    with numerical_work():
        entered.set()
        leave.wait(30)
        during.extend(counts())

entered, leave, before, during = threading.Event(), threading.Event(), counts(), []
thread = threading.Thread(target=other)
with numerical_work(), numerical_work():  # the first to enter is also the first to leave
    thread.start()
    entered.wait(30)
leave.set()
thread.join()
assert (during, counts()) == ([1] * len(before), before), (before, during, counts())
"""


def test_overlapping_work_restores_the_blas_thread_count():
    subprocess.run([sys.executable, "-c", OVERLAPPING], check=True)


@pytest.mark.parametrize("possible", [0, 1])
def test_a_fit_runs_where_too_few_threads_can_start(possible, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(40_000) // 10
    x = rng.normal(size=len(g))
    y = rng.random(len(g)) < expit(x + rng.normal(size=4000)[g])
    model = smfi.glm("y ~ x + (1|g)", {"y": y, "x": x, "g": g}, "binomial")
    expected, tried, start = model.fit(), [], threading.Thread.start

    def limited(thread):
        tried.append(thread)
        if len(tried) > possible:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    monkeypatch.setattr(threading.Thread, "start", limited)
    threads._pool.cache_clear()
    np.testing.assert_array_equal(model.fit().all_params, expected.all_params)
    assert len(tried) > possible
