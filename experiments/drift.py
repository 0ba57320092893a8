"""Fixed, adapted and online sets on five real shifts, with both alarms and the spread of rho over seeds.

A small MLP trains on a random half of the source, and the other half calibrates. `drift_peers.py` has the settings of
the peers. In regression, an infinite threshold counts as the largest score.

    stream        source                  deployment                    what changes
    gas           batches 1 and 2         the rest                      the sensors age
    electricity   the first 10,000 rows   the next 16,000               the market
    office        shop pictures           1123 web pictures, shuffled   the domain
    bike          2011                    2012                          demand grows
    pm25          the first 8000 hours    the next 16,000               the seasons
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from experiments import common, drift_peers
from experiments.drift_data import DRIFTS, Outputs, train
from lightning_robust_cp import RobustPredictor, ShiftMonitor, calibrate, evaluate, shift

ALPHA, BATCH, WINDOW, DELAY, SEEDS = 0.1, 20, 400, 5, 20
SPARSE = "online, few late labels"


class Stream(NamedTuple):
    """The deployment rows' scores, and for classification those of all labels."""

    scores: np.ndarray
    label_scores: np.ndarray | None

    def mean_size(self, thresholds: np.ndarray) -> float:
        """The mean number of labels, or the mean width."""
        if self.label_scores is None:
            return 2 * thresholds.clip(min=0).mean()
        return (self.label_scores <= thresholds[:, None]).sum(axis=1).mean()


def online_thresholds(predictor: RobustPredictor, rows: Outputs, labelled_share: float, delay: int) -> np.ndarray:
    online = predictor.online()
    generator = torch.Generator().manual_seed(0)
    thresholds = []
    waiting = []
    for preds, target in zip(rows.preds.split(BATCH), rows.target.split(BATCH), strict=True):
        thresholds.append(np.full(len(target), online.threshold))
        is_labelled = torch.rand(len(target), generator=generator) < labelled_share
        waiting.append((preds[is_labelled], target[is_labelled], online(preds)[is_labelled]))
        if len(waiting) > delay:
            online.update(*waiting.pop(0))
    return np.concatenate(thresholds)


def all_thresholds(predictor: RobustPredictor, rows: Outputs, scores: np.ndarray, peers: bool) -> dict[str, np.ndarray]:
    fixed = {
        "standard": predictor.standard_threshold,
        "default": predictor.threshold,
        "adapted": predictor.adapt(rows.preds, rows.embeddings).threshold,
    }
    found = {name: np.full(len(scores), threshold) for name, threshold in fixed.items()}
    found["online"] = online_thresholds(predictor, rows, 1, 0)
    found[SPARSE] = online_thresholds(predictor, rows, 0.1, DELAY)
    batches = np.split(scores, range(BATCH, len(scores), BATCH))
    for name, method in drift_peers.installed().items() if peers else ():
        found[name] = method(predictor.calibration_scores.numpy(), batches, ALPHA)
    return found


def rolling(covered: np.ndarray) -> np.ndarray:
    window = min(WINDOW, len(covered))
    return np.convolve(covered, np.ones(window) / window, "valid")


def steadiness(source: Outputs, scores: np.ndarray) -> dict[str, float]:
    """The mean and spread of deployment coverage over the seeds of `calibrate`."""
    found = {}
    for name, splits in (("one split", 1), ("default", None)):
        estimator = shift.RegressionDirection(splits=splits)
        thresholds = [calibrate(*source, alpha=ALPHA, rho=estimator, seed=seed).threshold for seed in range(SEEDS)]
        coverages = [(scores <= threshold).mean() for threshold in thresholds]
        found[f"{name}: mean"] = np.mean(coverages)
        found[f"{name}: sd"] = np.std(coverages, ddof=1)
    return found


def spread_rows(name: str, source: Outputs, deployed: Outputs) -> list[dict[str, object]]:
    rows = []
    for score in ("absolute", "learned_spread"):
        metrics = evaluate(calibrate(*source, alpha=ALPHA, score=score), *deployed).metrics
        rows.append({"data": name, "score": score, "coverage": metrics["coverage"], "width": metrics["set_size"]})
    return rows


def _options() -> argparse.Namespace:
    parser = common.parser(__doc__, repeats=3)
    parser.add_argument("--datasets", nargs="+", default=list(DRIFTS), choices=list(DRIFTS))
    parser.add_argument("--steps", type=int, default=600)
    return parser.parse_args()


def main() -> None:
    options = _options()
    figure, axes = common.panels(len(options.datasets), 1, height=1.9)
    figure.set_figwidth(9)
    results, alarms, seeds, spreads = [], [], [], []
    for name, ax in zip(options.datasets, axes[:, 0], strict=True):
        drift = DRIFTS[name](options.data_dir)
        for repeat in range(options.repeats):
            source, deployed = train(drift, repeat, options.steps)
            predictor = calibrate(*source, alpha=ALPHA)
            scores = predictor.scores(deployed.preds, deployed.target).numpy()
            is_regression = deployed.preds.ndim == 1
            stream = Stream(scores, None if is_regression else -deployed.preds.double().log_softmax(1).numpy())
            best_fixed = stream.mean_size(np.full(len(scores), np.quantile(scores, 1 - ALPHA)))
            methods = all_thresholds(predictor, deployed, scores, peers=repeat == 0)
            for number, (method, thresholds) in enumerate(methods.items()):
                covered = scores <= thresholds
                finite = np.where(np.isinf(thresholds), scores.max(), thresholds) if is_regression else thresholds
                figures = {
                    "coverage": covered.mean(),
                    "worst": rolling(covered).min(),
                    "size": stream.mean_size(finite) / best_fixed,
                    "infinite": np.isinf(thresholds).mean(),
                }
                results.append({"data": name, "method": method, "repeat": repeat, **figures})
                if repeat == 0 and number < 4:
                    ends = np.arange(len(scores))[-len(rolling(covered)) :] + 1
                    ax.plot(ends, rolling(covered), color=common.COLOURS[number], linewidth=1, label=method)
            if is_regression:
                spreads += spread_rows(name, source, deployed)
            monitor = ShiftMonitor(predictor)
            monitor.update(deployed.preds, deployed.embeddings)
            alarms.append({"data": name, "exceeded": monitor.exceeded(), "unfamiliar": monitor.unfamiliar()})
            seeds.append({"data": name, **steadiness(source, scores)})
        ax.axhline(1 - ALPHA, color="0.2", linestyle="--", linewidth=1, label="target")
        ax.set_title(name, loc="left", fontsize=10)
        ax.set_ylabel("coverage")
    axes[-1, 0].set_xlabel(f"Deployment rows seen; each point is the coverage of the last {WINDOW}")
    _print_tables(pd.DataFrame(results), pd.DataFrame(alarms), pd.DataFrame(seeds))
    if spreads:
        common.print_table("Learned spread", pd.DataFrame(spreads).groupby(["data", "score"]).mean().round(3))
    common.save(figure, options.output / "drift.png")


def _cell(row: pd.Series) -> str:
    text = f"{row['coverage']:.3f} / {row['worst']:.2f} / {row['size']:.2f}"
    return f"{text} ({row['infinite']:.0%} ∞)" if row["infinite"] >= 0.005 else text


def _print_tables(results: pd.DataFrame, alarms: pd.DataFrame, seeds: pd.DataFrame) -> None:
    first = results[results["repeat"] == 0]
    cells = first.assign(cell=first.apply(_cell, axis=1)).pivot(index="method", columns="data", values="cell")
    cells = cells.loc[first["method"].unique(), first["data"].unique()]
    cells["geometric mean size"] = np.exp(np.log(first["size"]).groupby(first["method"]).mean()).map("{:.2f}".format)
    common.print_table("The first model: coverage / worst window / size over the best fixed threshold's", cells)
    online = results[results["method"].isin(["online", SPARSE])].groupby(["method", "data"], sort=False)
    extremes = online.agg(
        lowest=("coverage", "min"), highest=("coverage", "max"), worst=("worst", "min"), size=("size", "max")
    )
    common.print_table("Online sets, the extremes over all models", extremes.round(3))
    default = results[results["method"] == "default"].groupby("data", sort=False)["coverage"].agg(["min", "max"])
    common.print_table(
        "The default's coverage, and the models with an alarm", default.round(3).join(alarms.groupby("data").sum())
    )
    common.print_table(f"Coverage over {SEEDS} seeds", seeds.groupby("data", sort=False).mean().round(4))


if __name__ == "__main__":
    main()
