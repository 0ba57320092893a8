"""Coverage when the test rows are tilted along their first principal component.

The weighted method is given the true ratios, and so is the baseline that knows the shift.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from tqdm import tqdm

from experiments import common, tabular
from lightning_robust_cp import calibrate

ALPHA = 0.05
TILTS = sorted({sign * size for sign in (-1, 1) for size in (0.0, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)})
METHODS = {"standard": {"rho": 0}, "chi2": {"rho": 0.01}, "kl": {"rho": 0.01, "divergence": "kl"}}


def main() -> None:
    options = common.parser(__doc__, repeats=50).parse_args()
    warnings.filterwarnings("ignore", "The `weights`")  # the table has the share of infinite intervals
    figure, axes = common.panels(1, 2)
    for ax, name in zip(axes[0], ("abalone", "airfoil"), strict=True):
        (table, target), rows = tabular.read(options.data_dir, name), []
        features = table.to_numpy()
        for seed in tqdm(range(options.repeats), desc=name):
            train, val, test = np.array_split(np.random.default_rng(seed).permutation(len(target)), 3)
            preds = RandomForestRegressor(random_state=seed).fit(features[train], target[train]).predict(features)
            fixed = {
                method: calibrate(preds[val], target[val], alpha=ALPHA, **settings)(preds[test])
                for method, settings in METHODS.items()
            }
            held_out = np.append(val, test)
            for strength in TILTS:
                ratios, new_ratios = np.split(tabular.tilt(features[held_out], strength), [len(val)])
                weighted = calibrate(preds[val], target[val], alpha=ALPHA, rho=0, weights=ratios)
                chances = new_ratios / new_ratios.sum()
                chi2 = np.mean((chances * len(test) - 1) ** 2) / 2
                for method, bounds in {**fixed, "weighted": weighted(preds[test], weights=new_ratios)}.items():
                    lower, upper = bounds.numpy().T
                    covered = (lower <= target[test]) & (target[test] <= upper)
                    is_finite = np.isfinite(upper)
                    width = np.average((upper - lower)[is_finite], weights=chances[is_finite])
                    rows.append((method, strength + 0.0, chi2, chances @ covered, width, chances @ ~is_finite))
        results = pd.DataFrame(rows, columns=["method", "Tilt", "chi2", "coverage", "width", "infinite"])
        means = results.groupby(["Tilt", "method"], sort=False).mean()
        cells = means.coverage.map("{:.3f}".format) + " / " + means.width.map("{:.1f}".format)
        summary = cells.unstack(sort=False).assign(infinite=means.infinite[:, "weighted"].round(3))
        summary.insert(0, "chi2 of the tilt", results.groupby("Tilt").chi2.median().round(3))
        title = f"{name}: coverage / mean finite width, and the weighted method's share of infinite intervals"
        common.print_table(title, summary.loc[[-0.64, 0.0, 0.16, 0.32, 0.64]])
        for number, (method, part) in enumerate(results.groupby("method", sort=False)):
            by_tilt = part.groupby("Tilt").coverage
            ax.plot(by_tilt.mean(), label=method, **common.style(number))
            ax.fill_between(
                TILTS,
                by_tilt.quantile(0.1),
                by_tilt.quantile(0.9),
                color=common.COLOURS[number],
                alpha=0.12,
                linewidth=0,
            )
        ax.axhline(1 - ALPHA, color="0.4", linestyle="--", linewidth=1, label="target")
        ax.set(title=name, xlabel="Tilt", ylabel="Coverage")
    common.save(figure, options.output / "tilting.png")


if __name__ == "__main__":
    main()
