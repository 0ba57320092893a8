"""Options, tables and figures that the experiments share."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "so^vDP*"


def parser(description: str, repeats: int | None) -> argparse.ArgumentParser:
    warnings.simplefilter("ignore", UserWarning)  # the tables count infinite thresholds and warnings instead
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data-dir", type=Path, required=True, help="docs/results.md lists the files")
    options.add_argument("--output", type=Path, default=Path("runs/experiments"), help="the folder for the figure")
    if repeats is not None:
        options.add_argument("--repeats", type=int, default=repeats)
    return options


def spread(values: Sequence[float], digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=len(values) > 1):.{digits}f}"


def print_table(title: str, table: pd.DataFrame) -> None:
    """As Markdown."""
    table = table.reset_index()
    rows = [list(map(str, table.columns)), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    print(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows))


def panels(rows: int, columns: int, height: float = 3.2, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.2 * columns, height * rows + 0.5), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def style(number: int) -> dict[str, object]:
    return {"color": COLOURS[number], "marker": MARKERS[number], "markersize": 4}


def save(figure: Figure, path: Path) -> None:
    """With one legend for all panels."""
    entries = {
        label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 8), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"\nFigure: {path}")
