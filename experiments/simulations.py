"""The guarantees, checked where the truth is known. It needs no data."""

import argparse

import numpy as np
import pandas as pd
import torch
from scipy import stats
from tqdm import trange

from experiments import common
from lightning_robust_cp import ShiftMonitor, calibrate, coverage_sensitivity, functional, shift


def _worst_shift(repeats: int) -> None:
    rng, rows = np.random.default_rng(0), {}
    for divergence in ("chi2", "kl", "tv"):
        for name, options in (
            ("Standard", {"rho": 0}),
            ("Robust", {"rho": 0.05}),
            ("Confidence 0.9", {"rho": 0.05, "confidence": 0.9}),
        ):
            # With uniform scores, a threshold is its own coverage before the shift.
            before = [
                functional.robust_threshold(rng.random(1000), 0.1, divergence=divergence, **options)
                for _ in range(25 * repeats)
            ]
            after = functional.worst_case_coverage(torch.stack(before), 0.05, divergence).numpy()
            rows.setdefault(divergence, {})[name] = f"{after.mean():.4f} ({(after >= 0.9).mean():.0%})"
    common.print_table(
        "Mean coverage under the worst shift (share of draws at 0.9 or above)",
        pd.DataFrame(rows).T.rename_axis("Divergence"),
    )


def _hard_regions(repeats: int) -> None:
    def slope(x: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, x @ [0.6, 0.8]) + 0.1

    def ring(x: np.ndarray) -> np.ndarray:
        return np.where(np.abs(np.linalg.norm(x, axis=1) - 1.2) < 0.12, 3.0, 1.0)

    rng, rows = np.random.default_rng(0), {}
    methods = {"standard": 0, **{name: name for name in ("regression", "classification", "sampling", "kernel")}}
    methods["kernel, bandwidth 0.3"] = shift.KernelDirection(bandwidth=0.3)
    for scale in (slope, ring):
        hardest = np.sort(scale(rng.normal(size=(100_000, 2))))[-10_000:]
        for _ in trange(max(repeats // 10, 1), desc=scale.__name__):
            x = rng.normal(size=(6000, 2))
            target = scale(x) * rng.normal(size=6000)
            for name, rho in methods.items():
                threshold = calibrate(np.zeros(6000), target, x, rho=rho).threshold
                rows.setdefault(scale.__name__, {}).setdefault(name, []).append(
                    np.mean(2 * stats.norm.cdf(threshold / hardest) - 1)
                )
    common.print_table("True coverage of the noisiest tenth", pd.DataFrame(rows).map(common.spread).rename_axis("rho"))


def _bands(repeats: int) -> None:
    rng, rhos = np.random.default_rng(0), np.array([0.0, 0.5, 1.0, 2.0])
    truths, held = {"x": 0.3 * (1 - np.exp(-rhos) / 2), "irrelevant": np.full(4, 0.15)}, {}
    for _ in trange(repeats, desc="Bands"):
        x = rng.random((2, 3000))
        missed = (rng.random(3000) < 0.3 * x[0]).astype(float)
        for (name, truth), covariate in zip(truths.items(), x, strict=True):
            curve = coverage_sensitivity(missed, covariate, 0.5, rhos)
            held.setdefault(name, []).append((curve.lower.numpy() <= truth) & (truth <= curve.upper.numpy()))
    table = pd.DataFrame(
        {name: np.mean(found, axis=0).round(2) for name, found in held.items()}, [f"rho {rho}" for rho in rhos]
    )
    common.print_table("How often 95% bands hold the truth", table.T.rename_axis("Covariate"))


def _false_alarms(repeats: int) -> None:
    rng, alarms = np.random.default_rng(0), []
    for _ in trange(5 * repeats, desc="False alarms"):
        logits = rng.normal(size=(2, 1000, 5))
        monitor = ShiftMonitor(calibrate(logits[0], rng.integers(5, size=1000), rho=0))
        monitor.update(logits[1])
        alarms.append(monitor.exceeded())
    print(f"\nFalse alarms at rho 0: {sum(alarms)} of {len(alarms)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    repeats = parser.parse_args().repeats
    for simulation in (_worst_shift, _hard_regions, _bands, _false_alarms):
        simulation(repeats)


if __name__ == "__main__":
    main()
