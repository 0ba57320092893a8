"""Next week's COVID-19 cases in each US county, with rolling training, validation and test weeks.

Unlike the paper's, the data covers March to July 2020 and lacks the survey and doctor-visit signals. A logistic model
takes the logarithms of two weeks' case rates and one week's death rate. Windows advance by one week, not three. The
nonparametric rho is the KL divergence of the calibration week's scores from the training week's.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

from experiments import common
from lightning_robust_cp import calibrate, evaluate, functional

ALPHA = 0.1
PER = 100_000


def _weeks(table: pd.DataFrame) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each week: its date, features from the two weeks before, and its cases for each 100,000 people."""
    counts = table.pivot(index="week_ending", columns="fips")
    # Negative counts are the source's corrections.
    cases, deaths = (PER * counts[name].clip(lower=0) / counts["population"] for name in ("new_cases", "new_deaths"))
    return [
        (
            cases.index[t],
            np.log1p(np.c_[cases.iloc[t - 1], cases.iloc[t - 2], deaths.iloc[t - 1]]),
            cases.iloc[t].to_numpy(),
        )
        for t in range(2, len(cases))
    ]


def _fit(features: np.ndarray, rates: np.ndarray) -> LogisticRegression:
    """A logistic model of a fraction: each county is a positive and a negative row, weighted by it."""
    labels = np.repeat([1, 0], len(rates))
    return LogisticRegression(tol=1e-8, max_iter=1000).fit(np.vstack([features] * 2), labels, np.r_[rates, PER - rates])


def main() -> None:
    options = common.parser(__doc__, repeats=None).parse_args()
    weeks, rows = _weeks(pd.read_csv(options.data_dir / "covid_county_weekly.csv.gz")), []
    for start in tqdm(range(len(weeks) - 2), desc="Weeks"):
        model = _fit(*weeks[start][1:])
        train, val, test = ((PER * model.predict_proba(x)[:, 1], y, x) for _, x, y in weeks[start : start + 3])
        standard = calibrate(*val[:2], alpha=ALPHA, rho=0, divergence="kl")
        last_shift = functional.two_sample_divergence(standard.scores(*train[:2]), standard.calibration_scores)
        predictors = {
            "standard": standard,
            "standard at alpha/2": standard.with_options(alpha=ALPHA / 2),
            "KL, regression": calibrate(*val, alpha=ALPHA, divergence="kl"),
            "KL, nonparametric": standard.with_options(rho=last_shift),
        }
        for method, predictor in predictors.items():
            metrics = evaluate(predictor, *test[:2]).metrics
            rows.append((method, weeks[start + 2][0][5:], metrics["coverage"], metrics["set_size"], predictor.rho))
    results = pd.DataFrame(rows, columns=["Method", "week", "coverage", "width", "rho"])

    summary = results.groupby("Method", sort=False).agg(
        **{
            "Coverage": ("coverage", common.spread),
            "Worst week": ("coverage", lambda values: f"{values.min():.3f}"),
            "Weeks below 0.9": ("coverage", lambda values: f"{(values < 1 - ALPHA).sum()} of {len(values)}"),
            "Median width": ("width", lambda values: f"{values.median():.0f}"),
            "Infinite": ("width", lambda values: np.isinf(values).sum()),
            "Median rho": ("rho", lambda values: f"{values.median():.3f}"),
        }
    )
    common.print_table("Over the test weeks", summary)
    figure, axes = common.panels(1, 2)
    figure.set_figwidth(10)
    for ax, key, label in zip(axes[0], ("coverage", "width"), ("Coverage", "Width (cases per 100,000)"), strict=True):
        for number, (method, part) in enumerate(results.groupby("Method", sort=False)):
            ax.plot(part.week, part[key], label=method, **common.style(number))
        ax.set(xlabel="Test week of 2020", ylabel=label, yscale="log" if key == "width" else "linear")
        ax.tick_params(axis="x", rotation=90)
    axes[0, 0].axhline(1 - ALPHA, color="0.4", linestyle="--", linewidth=1, label="target")
    common.save(figure, options.output / "covid.png")


if __name__ == "__main__":
    main()
