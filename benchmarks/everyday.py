"""The default `calibrate` on a few thousand rows, against one Gram product of their embeddings."""

from functools import partial

import torch

from benchmarks.measure import compare, outputs
from lightning_robust_cp import calibrate

SIZES = ((2000, 2048), (5000, 2048), (5000, 768))


def main() -> None:
    for rows, width in SIZES:
        logits, labels, embeddings = outputs(rows, width)
        run = partial(calibrate, logits, labels, embeddings)
        run()
        compare(f"{rows} x {width} / Gram product", run, partial(torch.mm, embeddings.T, embeddings), repeats=9)
