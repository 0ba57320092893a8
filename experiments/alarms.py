"""Simulations of `ShiftMonitor.unfamiliar`'s false alarms, and of `score="learned_spread"`.

The alarm looks at correlated, heavy-tailed embeddings without a shift. For the spread, noise grows along two of ten
columns, and the test rows are moved along those by some standard deviations.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from experiments import common
from lightning_robust_cp import ShiftMonitor, calibrate, evaluate

# Calibration rows, dimensions and deployment rows.
SIZES = ((200, 32, 1000), (200, 2048, 1000), (200, 2048, 20), (1000, 2048, 500), (2000, 32, 5000), (2000, 32, 20))
LOOKS_PER_CALIBRATION = 2


def features(n: int, mixing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Logits, labels, and correlated, heavy-tailed embeddings with many zeros, as after a ReLU."""
    latent = torch.randn(n, len(mixing)) * torch.randn(n, 1).mul(0.5).exp()
    logits = 2 * latent[:, :5]
    embeddings = (latent @ mixing + torch.randn(n, mixing.shape[1]) - 1).relu()
    return logits, torch.multinomial(logits.softmax(1), 1)[:, 0], embeddings


def false_alarms(calibration_rows: int, width: int, deployed_rows: int, looks: int) -> int:
    mixing = torch.randn(16, width) / 2
    alarms = 0
    for seed in range(looks // LOOKS_PER_CALIBRATION):
        predictor = calibrate(*features(calibration_rows, mixing), rho=0.01, seed=seed)
        for _ in range(LOOKS_PER_CALIBRATION):
            logits, _, embeddings = features(deployed_rows, mixing)
            monitor = ShiftMonitor(predictor)
            monitor.update(logits, embeddings)
            alarms += monitor.unfamiliar()
    return alarms


def varying_noise(n: int, shift: float) -> tuple[Tensor, Tensor, Tensor]:
    """Predictions, targets whose noise grows along the first two of ten columns, and those columns."""
    x = torch.randn(n, 10)
    x[:, :2] += shift
    preds = x.sum(dim=1)
    return preds, preds + (F.softplus(0.6 * x[:, 0] + 0.8 * x[:, 1]) + 0.1) * torch.randn(n), x


def spreads(repeats: int) -> pd.DataFrame:
    found = []
    for _ in range(repeats):
        source = varying_noise(2000, 0)
        tests = {shift: varying_noise(10_000, shift) for shift in (0, 0.5, 1)}
        for score in ("absolute", "learned_spread"):
            predictor = calibrate(*source, score=score)
            for shift, rows in tests.items():
                metrics = evaluate(predictor, *rows).metrics
                found.append(
                    {"shift": shift, "score": score, "coverage": metrics["coverage"], "width": metrics["set_size"]}
                )
    return pd.DataFrame(found).groupby(["shift", "score"]).mean().round(3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--looks", type=int, default=600)
    looks = parser.parse_args().looks
    warnings.simplefilter("ignore", UserWarning)
    torch.manual_seed(0)
    table = pd.DataFrame(SIZES, columns=["calibration rows", "dimensions", "deployment rows"])
    table["false alarms"] = [false_alarms(*size, looks) for size in SIZES]
    common.print_table(f"False alarms in {looks} looks", table.set_index("calibration rows"))
    common.print_table("Learned spread", spreads(int(np.ceil(looks / 30))))


if __name__ == "__main__":
    main()
