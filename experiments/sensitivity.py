"""Estimated sensitivity to each covariate, beside the miscoverage seen on its tails in test data.

In each split, 40% of the rows fit a linear model, 10% calibrate, 30% estimate the sensitivity, and 20% test.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from tqdm import tqdm

from experiments import common, tabular
from lightning_robust_cp import calibrate, rank_covariates

RHOS = (0.0, 0.5, 1.0, 1.5)
SERIES = ("Estimate", "Upper tail", "Lower tail")


def _repeat(table: pd.DataFrame, target: np.ndarray, seed: int) -> list[tuple]:
    cuts = (np.array([0.4, 0.5, 0.8]) * len(target)).astype(int)
    rng = np.random.default_rng(seed)
    train, val, sensitivity, test = np.split(rng.permutation(len(target)), cuts)
    preds = LinearRegression().fit(table.iloc[train], target[train]).predict(table)
    predictor = calibrate(preds[val], target[val], alpha=0.1, rho=0, task="regression")
    scores, rows = predictor.scores(preds, target).numpy(), []
    curves = rank_covariates(scores[sensitivity], table.iloc[sensitivity], predictor.threshold, RHOS, seed=seed)
    for name, curve in curves.items():
        missed = (scores[test] > predictor.threshold)[table[name].to_numpy()[test].argsort(kind="stable")]
        for rho, estimate in zip(RHOS, curve.miscoverage.tolist(), strict=True):
            tail = round(np.exp(-rho) * len(test))
            rows.append((name, rho, estimate, missed[-tail:].mean(), missed[:tail].mean()))
    return rows


def main() -> None:
    options = common.parser(__doc__, repeats=25).parse_args()
    figure, axes = common.panels(2, 3, height=2.8, sharey=True)
    for row, name in zip(axes, ("real_estate", "wine_quality_red"), strict=True):
        table, target = tabular.read(options.data_dir, name)
        rows = [found for seed in tqdm(range(options.repeats), desc=name) for found in _repeat(table, target, seed)]
        results = pd.DataFrame(rows, columns=["Covariate", "rho", *SERIES])
        at_one = results[results.rho == 1].groupby("Covariate")[list(SERIES)]
        ranked = at_one.mean().Estimate.sort_values(ascending=False).index
        unshifted = results[results.rho == 0].Estimate.mean()
        common.print_table(
            f"{name}: miscoverage at rho 1; without a shift {unshifted:.3f}", at_one.agg(common.spread).loc[ranked]
        )
        for ax, covariate in zip(row, ranked, strict=False):
            means = results[results.Covariate == covariate].groupby("rho")[list(SERIES)].mean()
            for number, series in enumerate(SERIES):
                ax.plot(means[series], label=series, linestyle="--" if number else "-", **common.style(number))
            ax.set(title=f"{name}: {covariate}", xlabel="rho", ylabel="Miscoverage")
    common.save(figure, options.output / "sensitivity.png")


if __name__ == "__main__":
    main()
