"""Timing, memory and data for the benchmarks."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import lightning as L
import torch

ROWS, WIDTH, CLASSES = 50_000, 2048, 1000


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(name: str, work: Callable[[], object], baseline: Callable[[], object], repeats: int = 5) -> None:
    """Print the median and range of time ratios. The two take turns, so that a busy machine slows both."""
    pairs = [(seconds(work), seconds(baseline)) for _ in range(repeats)]
    ratios = [ours / theirs for ours, theirs in pairs]
    ours, theirs = (statistics.median(times) for times in zip(*pairs, strict=True))
    print(
        f"{name}: {statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f}); {ours:.2f} s / {theirs:.2f} s"
    )


def resident(field: str = "VmRSS") -> float:
    """Megabytes of this process, on Linux."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def peak_extra(work: Callable[[], object]) -> float:
    """The most megabytes that `work` adds to this process at any time."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed pages would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = resident()
    work()
    return resident("VmHWM") - before


def outputs(rows: int = ROWS, width: int = WIDTH, shift: float = 0.0, seed: int = 0) -> tuple[torch.Tensor, ...]:
    """Logits, labels and correlated non-negative embeddings. The first latent factor makes rows hard."""
    generator = torch.Generator().manual_seed(seed)
    latent = torch.randn(rows, 64, generator=generator)
    latent[:, 0] += shift
    mixing = torch.randn(64, width, generator=torch.Generator().manual_seed(0)) / 8
    embeddings = torch.randn(rows, width, generator=generator).addmm_(latent, mixing).relu_()
    logits = torch.randn(rows, CLASSES, generator=generator).mul_(12 * (-0.4 * latent[:, :1]).exp())
    return logits, torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0], embeddings


def trainer(*callbacks: L.Callback, **options: object) -> L.Trainer:
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return L.Trainer(callbacks=list(callbacks), accelerator="cpu", **{**quiet, **options})
