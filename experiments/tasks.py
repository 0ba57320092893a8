"""Several labels on yeast genes, and several targets on building energy and on 24-hour bike forecasts.

Each repeat splits the rows into thirds: for a linear model, for calibration and for testing. Nothing shifts.
"""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multioutput import MultiOutputClassifier

from experiments import common
from lightning_robust_cp import calibrate

ALPHA = 0.1


def _thirds(n: int, seed: int) -> list[np.ndarray]:
    return np.array_split(np.random.default_rng(seed).permutation(n), 3)


def _mapie_sets(model: MultiOutputClassifier, x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> np.ndarray:
    from mapie.risk_control import MultiLabelClassificationController

    controller = MultiLabelClassificationController(
        model.predict_proba, risk="recall", method="crc", target_level=1 - ALPHA
    )
    return controller.calibrate(x, y).predict(new_x)[..., 0]


def yeast(folder: Path, repeats: int) -> pd.DataFrame:
    data = np.load(folder / "yeast.npz")
    x, y = data["x"], data["y"].astype(int)
    found = []
    for seed in range(repeats):
        train, val, test = _thirds(len(x), seed)
        model = MultiOutputClassifier(LogisticRegression()).fit(x[train], y[train])
        probabilities = np.stack([column[:, 1] for column in model.predict_proba(x)], axis=1)
        sets = {}
        for name, rho in (("ours, rho=0", 0), ("ours, estimated rho", "regression")):
            predictor = calibrate(probabilities[val], y[val], x[val], alpha=ALPHA, rho=rho, task="multilabel")
            sets[name] = predictor(probabilities[test]).numpy()
        if importlib.util.find_spec("mapie"):
            sets["MAPIE"] = _mapie_sets(model, x[val], y[val], x[test])
        for name, members in sets.items():
            has_label = y[test].any(axis=1)
            recall = (members * y[test]).sum(axis=1)[has_label] / y[test].sum(axis=1)[has_label]
            found.append({"sets": name, "recall": recall.mean(), "size": members.sum(axis=1).mean()})
    return pd.DataFrame(found).groupby("sets", sort=False).agg(common.spread)


def several_targets(x: np.ndarray, y: np.ndarray, splits: list[list[np.ndarray]]) -> pd.DataFrame:
    promises = {"pooled": {"task": "regression"}, "per_target": {"per_target": True}, "joint": {"joint": True}}
    covered = {name: [] for name in promises}
    widths = {name: [] for name in promises}
    for train, val, test in splits:
        preds = Ridge().fit(x[train], y[train]).predict(x)
        for name, promise in promises.items():
            bounds = calibrate(preds[val], y[val], alpha=ALPHA, rho=0, **promise)(preds[test]).numpy()
            covered[name].append((bounds[..., 0] <= y[test]) & (y[test] <= bounds[..., 1]))
            widths[name].append(np.diff(bounds).mean())
    rows = {}
    for name, parts in covered.items():
        hits = np.concatenate(parts)
        each = hits.mean(axis=0)
        rows[name] = [each.min(), each.max(), hits.all(axis=1).mean(), np.mean(widths[name])]
    columns = ["worst target", "best target", "all at once", "mean width"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("intervals").round(3)


def bike_days(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The hours of the day before and the kind of day, and the hours of the day. Hours without a ride are absent."""
    table = pd.read_csv(folder / "bike_hourly.csv.gz")
    hours = table.pivot_table(index="dteday", columns="hr", values="cnt", fill_value=0).to_numpy(float)
    is_working = table.groupby("dteday")["workingday"].first().to_numpy()[:, None]
    return np.hstack([hours[:-1], is_working[1:], is_working[:-1]]), hours[1:]


def main() -> None:
    options = common.parser(__doc__, repeats=50).parse_args()
    common.print_table("Yeast", yeast(options.data_dir, options.repeats))
    energy = np.load(options.data_dir / "energy.npz")
    for title, (x, y) in {
        "Energy": (energy["x"].astype(float), energy["y"]),
        "Bike": bike_days(options.data_dir),
    }.items():
        splits = [_thirds(len(x), seed) for seed in range(options.repeats)]
        common.print_table(title, several_targets(x, y, splits))


if __name__ == "__main__":
    main()
