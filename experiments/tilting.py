"""Coverage when the test rows are tilted along their first principal component."""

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
    figure, axes = common.panels(1, 2)
    for ax, name in zip(axes[0], ("abalone", "airfoil"), strict=True):
        (table, target), rows = tabular.read(options.data_dir, name), []
        features = table.to_numpy()
        for seed in tqdm(range(options.repeats), desc=name):
            train, val, test = np.array_split(np.random.default_rng(seed).permutation(len(target)), 3)
            preds = RandomForestRegressor(random_state=seed).fit(features[train], target[train]).predict(features)
            for method, settings in METHODS.items():
                lower, upper = calibrate(preds[val], target[val], alpha=ALPHA, **settings)(preds[test]).numpy().T
                covered = (lower <= target[test]) & (target[test] <= upper)
                for strength in TILTS:
                    weights = tabular.tilt(features[test], strength)
                    chi2 = np.mean((weights * len(test) - 1) ** 2) / 2
                    rows.append((method, strength + 0.0, chi2, weights @ covered, np.mean(upper - lower)))
        results = pd.DataFrame(rows, columns=["method", "Tilt", "chi2", "coverage", "width"])

        summary = results.groupby(["Tilt", "method"], sort=False).coverage.apply(common.spread).unstack(sort=False)
        summary.insert(0, "chi2 of the tilt", results.groupby("Tilt").chi2.median().round(3))
        widths = results.groupby("method", sort=False).width.mean().round(2).to_dict()
        common.print_table(
            f"{name}: coverage; mean widths {widths}", summary.loc[[-0.64, -0.16, 0.0, 0.08, 0.16, 0.32, 0.64]]
        )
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
