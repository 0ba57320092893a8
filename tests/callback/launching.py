"""Runs a script that starts ranks, in a process that no test has touched."""

import multiprocessing
import runpy
import sys

import pytest

# One server imports Lightning for all scripts, so their tests must share a worker.
SAME_WORKER = pytest.mark.xdist_group("ranks")
_FRESH = multiprocessing.get_context("forkserver")
_FRESH.set_forkserver_preload(["lightning_robust_cp.callback"])


def _run(module, arguments):
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def launch(script, *arguments):
    process = _FRESH.Process(target=_run, args=(f"tests.callback.{script}", list(map(str, arguments))))
    process.start()
    process.join(timeout=280)
    process.kill()
    assert process.exitcode == 0
