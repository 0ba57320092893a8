"""The figures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_robust_cp._extras import require
from lightning_robust_cp._tasks import TASKS
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.evaluation._tables import WIDTH_BINS, Columns
from lightning_robust_cp.reporting._fonts import font_for
from lightning_robust_cp.sensitivity import SensitivityCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE_SIZE = (6.4, 4.0)
# Okabe and Ito's colour-blind-safe palette. Series differ in marker or line as well.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SERIES: dict[str, dict[str, Any]] = {
    "standard": {"label": "standard", "color": _PALETTE[1], "marker": "s", "markersize": 4},
    "robust": {"label": "robust", "color": _PALETTE[0], "marker": "o", "markersize": 4},
}
_ONLINE_SERIES: dict[str, Any] = {"label": "online", "color": _PALETTE[2], "marker": "^", "markersize": 4}
_MOST_NAMED_CLASSES = 30
_MOST_SIZE_BARS = 25
_LONGEST_LABEL = 24
_NARROW_INCHES = 5.5


def _plain(text: object) -> str:
    """A user's text as a label: short, on one line, and never read as mathematics."""
    line = " ".join(str(text).split())
    if len(line) > _LONGEST_LABEL:
        line = line[: _LONGEST_LABEL - 1] + "…"
    return line.replace("$", r"\$")


def _is_narrow(ax: Axes) -> bool:
    return ax.figure.bbox.width / ax.figure.dpi < _NARROW_INCHES


def _axes(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(figsize=FIGURE_SIZE, layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    # With `y` given, matplotlib skips its slow search for a free place.
    ax.set_title(title, loc="left", y=1, fontweight="bold", fontsize=11, pad=38 if _is_narrow(ax) else 24)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9")
    return ax


def _legend(ax: Axes) -> Axes:
    """Between the title and the data, where it can cover neither."""
    columns = 2 if _is_narrow(ax) else 4
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderpad=0,
        columnspacing=1.2,
    )
    return ax


def _target(ax: Axes, alpha: float) -> None:
    ax.axhline(1 - alpha, color="0.2", linestyle="--", linewidth=1, label=f"target {1 - alpha:.4g}")


def _chosen_rho(ax: Axes, rho: float) -> None:
    ax.locator_params(axis="x", nbins=5)  # small radii have long labels
    if rho < math.inf:
        ax.axvline(rho, color="0.2", linestyle=":", label=f"chosen rho {rho:.3g}")


def _size_name(evaluation: Evaluation) -> str:
    return TASKS[evaluation.task].size_name


def _table(evaluation: Evaluation, name: str, needs: str) -> Columns:
    if name not in evaluation.tables:
        raise ValueError(f"This figure needs an evaluation {needs}.")
    return evaluation.tables[name]


def plot_size_vs_rho(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot the price of robustness: the mean set size that each rho would give.

    Args:
        evaluation: The result of `evaluate`, or one of `callback.evaluations`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    price = evaluation.tables["price"]
    size = _size_name(evaluation)
    ax = _axes(ax, "The price of robustness", "rho: the shift that the sets withstand", f"Mean {size}")
    ax.plot(price["rho"], price["set_size"], **_SERIES["robust"])
    ax.axhline(evaluation.metrics["standard_set_size"], color=_PALETTE[1], linestyle="--", label="standard")
    _chosen_rho(ax, evaluation.rho)
    return _legend(ax)


def plot_coverage_vs_rho(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot the coverage that standard and robust sets keep after the worst shift of each size.

    Args:
        evaluation: The result of `evaluate`, or one of `callback.evaluations`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    price = evaluation.tables["price"]
    ax = _axes(ax, "Coverage after the worst shift", "rho: the size of the shift", "Worst-case coverage")
    for name, style in _SERIES.items():
        ax.plot(price["rho"], price[name], **style)
    _target(ax, evaluation.alpha)
    _chosen_rho(ax, evaluation.rho)
    return _legend(ax)


def plot_worst_direction(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot the coverage in each tenth of the rows along the worst direction, and mark the worst slab.

    Args:
        evaluation: The result of `evaluate`, or one of `callback.evaluations`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If calibration or evaluation had no embeddings.
    """
    profile = _table(evaluation, "direction", "with embeddings, both in `calibrate` and in `evaluate`")
    ax = _axes(ax, "Coverage along the worst direction", "Percentile of the rows along the direction", "Coverage")
    for name, style in _SERIES.items():
        ax.plot(profile["percentile"], profile[name], **style)
    _target(ax, evaluation.alpha)
    if evaluation.worst_slab is not None:
        ax.axvspan(evaluation.worst_slab[0], evaluation.worst_slab[1], color="0.88", zorder=0, label="worst slab")
    ax.set_xlim(0, 100)
    return _legend(ax)


def plot_rolling_coverage(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot the coverage of fixed and online sets along a replayed loader."""
    table = _table(evaluation, "online", "from a callback with `log_online=True`")
    ax = _axes(ax, "Coverage over time", "Rows seen", f"Coverage of the last {table['row'][0]} rows")
    for name, style in {**_SERIES, "online": _ONLINE_SERIES}.items():
        ax.plot(table["row"], table[name], **style, markevery=0.1)
    _target(ax, evaluation.alpha)
    return _legend(ax)


def plot_alarms(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot the shift that the outputs show beside rho, and say which of the two alarms is raised."""
    metrics = evaluation.metrics
    words = {None: "not tested", 0.0: "quiet", 1.0: "RAISED"}
    states = (
        f"Shift beyond rho: {words[metrics['shift_exceeded']]}\nUnfamiliar inputs: {words[metrics.get('unfamiliar')]}"
    )
    ax = _axes(ax, "Alarms", "", "Size of the shift")
    sizes = {"seen in the outputs": metrics["observed_shift"], "withstood (rho)": evaluation.rho}
    heights = np.nan_to_num(list(sizes.values()), posinf=0)
    bars = ax.bar(list(sizes), heights, 0.5, color=[_PALETTE[4], _PALETTE[0]])
    ax.bar_label(bars, [f"{size:.3g}" for size in sizes.values()])
    ax.margins(y=0.15)
    ax.set_title("Alarms", loc="left", y=1, fontweight="bold", fontsize=11, pad=38)
    ax.annotate(states, (0, 1), (0, 4), xycoords="axes fraction", textcoords="offset points", va="bottom")
    return ax


def plot_set_sizes(evaluation: Evaluation, ax: Axes | None = None) -> Axes:
    """Plot how often each set size occurs.

    Args:
        evaluation: The result of `evaluate`, or one of `callback.evaluations`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    table = evaluation.tables["set_sizes"]
    sizes = np.array(table["size"])
    name = _size_name(evaluation)
    are_widths = not TASKS[evaluation.task].has_classes
    ax = _axes(ax, f"Distribution of {name}s", name.capitalize(), "Share of the rows")
    finite = np.isfinite(sizes)
    top = sizes[finite].max(initial=0)
    if are_widths:
        step = top / WIDTH_BINS or 1.0
    else:
        step = math.ceil((top + 1) / _MOST_SIZE_BARS)
        sizes = sizes // step * step + (step - 1) / 2
        ax.xaxis.set_major_locator(require("matplotlib.ticker").MaxNLocator(integer=True, min_n_ticks=1))
    centres, bar = np.unique(sizes[finite], return_inverse=True)
    for side, (series, style) in zip((-0.2, 0.2), _SERIES.items(), strict=True):
        shares = np.array(table[series])
        label = series
        if shares[~finite].any():
            label += f" ({shares[~finite].sum():.0%} infinite)"
        ax.bar(centres + side * step, np.bincount(bar, shares[finite]), 0.4 * step, color=style["color"], label=label)
    if are_widths:
        ax.set_xlim(-step, top + step)
    return _legend(ax)


def _shown_names(names: Sequence[object], numbers: Sequence[int]) -> list[str]:
    """A name that no installed font can show gives way to its number."""
    lines = map(_plain, names)
    return [f"#{number}" if font_for(line) is None else line for line, number in zip(lines, numbers, strict=True)]


def _by_name(ax: Axes | None, table: Columns, figure: str, kind: str, names: list[str], suffix: str = "") -> Axes:
    """A pair of points for each line of a table, from its columns with that `suffix`. Of many lines, two curves."""
    order = np.lexsort((table["standard"], table["robust"]))
    names = [names[line] for line in order]
    values = {series: np.array(table[series + suffix])[order] for series in _SERIES}
    styles = {series: dict(style) for series, style in _SERIES.items()}
    for series, style in styles.items():
        if infinite := np.isinf(values[series]).sum():
            style["label"] += f" ({infinite} infinite)"
    if len(order) > _MOST_NAMED_CLASSES:
        worst = f"\nWorst: {', '.join(names[:2])},\n{', '.join(names[2:5])}"
        worst = "" if suffix or font_for(worst) is None else worst
        ax = _axes(ax, f"{figure} by {kind}", f"Each {kind}, ranked by its {figure.lower()}{worst}", figure)
        ax.xaxis.label.set(**font_for(worst) or {})
        for series, style in styles.items():
            ax.plot(range(1, len(order) + 1), np.sort(values[series]), **style, markevery=0.1)
        return ax
    ax = _axes(ax, f"{figure} by {kind}", kind.capitalize(), figure)
    ax.vlines(range(len(order)), values["standard"], values["robust"], color="0.75", zorder=1)
    for series, style in styles.items():
        ax.plot(values[series], **{**style, "markersize": 6}, linestyle="none")
    widest = max(len(name) * (1 if name.isascii() else 2) for name in names)
    upright = len(names) * (widest + 1) > (40 if _is_narrow(ax) else 60)
    ax.set_xticks(range(len(order)), names, rotation=90 if upright else 0)
    for tick, name in zip(ax.get_xticklabels(), names, strict=True):
        tick.set(**font_for(name) or {})
        tick.set_fontsize(8 if upright else 10)
    return ax


def plot_class_coverage(
    evaluation: Evaluation, ax: Axes | None = None, *, class_names: Sequence[str] | None = None
) -> Axes:
    """Plot the coverage of each class or target, the worst first. Beyond 30 it is a curve, and names the worst five.

    Args:
        evaluation: The result of `evaluate`, or one of `callback.evaluations`.
        ax: Where to draw. By default on a new figure.
        class_names: A name for each class. By default they are numbered.

    Returns:
        The axes.

    Raises:
        ValueError: If the task has no classes, and was calibrated without `per_target`.
    """
    kind = "target" if "targets" in evaluation.tables else "class"
    table = evaluation.tables.get("targets") or _table(evaluation, "classes", "of a classifier, or with `per_target`")
    names = [label if class_names is None else class_names[label] for label in table["class"]]
    ax = _by_name(ax, table, "Coverage", kind, _shown_names(names, table["class"]))
    _target(ax, evaluation.alpha)
    return _legend(ax)


def plot_strata(evaluation: Evaluation, ax: Axes | None = None, *, of_sizes: bool = False) -> Axes:
    """Plot the coverage or the mean set size of each stratum, the one that is covered worst first."""
    table = evaluation.tables["strata"]
    names = _shown_names(table["stratum"], range(len(table["stratum"])))
    if of_sizes:
        return _legend(_by_name(ax, table, f"Mean {_size_name(evaluation)}", "stratum", names, "_size"))
    ax = _by_name(ax, table, "Coverage", "stratum", names)
    _target(ax, evaluation.alpha)
    return _legend(ax)


def plot_history(history: Sequence[Mapping[str, float]], ax: Axes | None = None, *, metric: str = "coverage") -> Axes:
    """Plot one figure over training, robust against standard where there are both.

    Args:
        history: `callback.history`.
        ax: Where to draw. By default on a new figure.
        metric: The figure, such as `"coverage"`, `"set_size"` or `"rho"`.

    Returns:
        The axes.

    Raises:
        ValueError: If the history lacks `metric`.
    """
    known = sorted({name for past in history for name in past} - {"step"})
    if metric not in known:
        raise ValueError(f"`metric` must be one of the history's {known}, got {metric!r}.")
    name = metric.replace("_", " ").capitalize() if metric != "rho" else metric
    ax = _axes(ax, f"{name} over training", "Training step", f"{name} on the calibration loader")
    for key, style in ((f"standard_{metric}", _SERIES["standard"]), (metric, _SERIES["robust"])):
        if points := [(past["step"], past[key]) for past in history if key in past]:
            ax.plot(*zip(*points, strict=True), **style, markevery=math.ceil(len(points) / 30))
    return _legend(ax)


def plot_sensitivity(curves: SensitivityCurve | Mapping[str, SensitivityCurve], ax: Axes | None = None) -> Axes:
    """Plot sensitivity curves. Of many, the first six are in colour and the first three have bands.

    Args:
        curves: The result of `coverage_sensitivity` or `rank_covariates`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    named = curves if isinstance(curves, Mapping) else {"estimate": curves}
    ax = _axes(ax, "Sensitivity to covariate shift", "rho: the hardest share exp(-rho) is kept", "Worst miscoverage")
    lines = []
    labels = []
    for number, (name, curve) in enumerate(named.items()):
        order = curve.rhos.argsort()
        coloured = number < len(_PALETTE)
        style: dict[str, Any] = {"color": "0.75", "zorder": 1}
        if coloured:
            style = {"color": _PALETTE[number], "marker": "os^vDP"[number]}
        (line,) = ax.plot(curve.rhos[order], curve.miscoverage[order], markersize=4, **style)
        if number < 3:
            ax.fill_between(
                curve.rhos[order], curve.lower[order], curve.upper[order], color=style["color"], alpha=0.13, linewidth=0
            )
        if number <= len(_PALETTE):
            lines.append(line)
            labels.append(_plain(name) if coloured or len(named) == number + 1 else "others")
    ax.set_ylim(bottom=0)
    legend = ax.legend(lines, [""] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # passed above, a name that starts with "_" would be dropped
    return ax
