"""Tables of plain values, for any medium."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from lightning_robust_cp._tasks import TASKS
from lightning_robust_cp._tasks.several_targets import PerTarget
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.scores._registry import describe_score

Cell = object

_MOST_LISTED_CLASSES = 30


def _as_text(cell: Cell) -> str:
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run it. A negative number is none."""
    is_number = re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", text) is not None
    return (text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))) and not is_number


def _for_spreadsheet(cell: Cell) -> Cell:
    return f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell


class Table(NamedTuple):
    columns: list[str]
    rows: list[list[Cell]]

    def cells(self) -> list[list[str]]:
        """The header and the rows, as text."""
        return [self.columns, *(list(map(_as_text, row)) for row in self.rows)]

    def as_csv(self) -> bytes:
        """Excel needs a byte-order mark to show accents. Without any it is left out, since it trips some programs."""
        buffer = io.StringIO()
        csv.writer(buffer).writerows([self.columns, *(map(_for_spreadsheet, row) for row in self.rows)])
        text = buffer.getvalue()
        return text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="backslashreplace")

    def __str__(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells]
        return "\n".join("  ".join(line) for line in lines)


def settings(calibration: Calibration) -> dict[str, Cell]:
    """The options that made a calibration."""
    score = describe_score(calibration.scorer.score)
    return {
        **calibration.options.as_dict(),
        "rho": calibration.rho if calibration.rho_source == "fixed" else calibration.rho_source,
        "divergence": calibration.divergence.name,
        "task": calibration.task.name,
        "score": score["name"],
        **{f"score_{name}": value for name, value in score["options"].items()},
        "seed": calibration.scorer.seed,
        "groups": calibration.grouping,
        **({} if calibration.stratum_names is None else {"strata": len(calibration.stratum_names)}),
        **({} if calibration.weights is None else {"weights": True}),
        "calibration_rows": len(calibration.scores),
    }


def comparison(evaluation: Evaluation) -> Table:
    """Standard against robust sets, and adapted and online ones if they were evaluated."""
    metrics = evaluation.metrics
    rows: list[list[Cell]] = []
    for name, prefix in (("standard", "standard_"), ("robust", ""), ("adapted", "adapted_"), ("online", "online_")):
        if f"{prefix}coverage" in metrics:
            size = f"{metrics[f'{prefix}set_size']:#.3g}".rstrip(".")
            rows.append([name, f"{metrics[f'{prefix}coverage']:.3f}", size])
    size_word = TASKS[evaluation.task].size_name.split()[-1]
    return Table(["Sets", "Coverage", f"Mean {size_word}"], rows)


def hardest_examples(evaluation: Evaluation, class_names: Sequence[str] | None) -> Table | None:
    if "hardest" not in evaluation.tables:
        return None
    task = TASKS[evaluation.task]
    hardest = evaluation.tables["hardest"]
    if hardest["label"] and isinstance(hardest["label"][0], list) and not task.has_classes:
        task = PerTarget()
    labels = [task.write_target(label, class_names) for label in hardest["label"]]
    sets = [task.write_set(members, class_names) for members in hardest["set"]]
    columns = {"index": hardest["index"], "label": labels, "prediction set": sets, "score": hardest["score"]}
    if "file" in hardest:
        columns["file"] = hardest["file"]
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def class_coverage(evaluation: Evaluation, class_names: Sequence[str] | None) -> Table | None:
    """The classes or targets with the lowest coverage, the worst first."""
    table = evaluation.tables.get("classes") or evaluation.tables.get("targets")
    if table is None:
        return None
    order = sorted(range(len(table["class"])), key=table["robust"].__getitem__)
    rows: list[list[Cell]] = []
    for place in order[:_MOST_LISTED_CLASSES]:
        label = table["class"][place]
        name = label if class_names is None else class_names[label]
        rows.append([name, table["rows"][place], f"{table['robust'][place]:.3f}", f"{table['standard'][place]:.3f}"])
    return Table(["Class" if "classes" in evaluation.tables else "Target", "Rows", "Robust", "Standard"], rows)


def stratum_coverage(evaluation: Evaluation) -> Table | None:
    """The strata with the lowest coverage, the worst first."""
    table = evaluation.tables.get("strata")
    if table is None:
        return None
    lines = zip(table["stratum"], table["rows"], table["robust"], table["standard"], table["robust_size"], strict=True)
    worst = sorted(lines, key=lambda line: line[2])[:_MOST_LISTED_CLASSES]
    rows: list[list[Cell]] = [
        [name, n, f"{robust:.3f}", f"{standard:.3f}", size] for name, n, robust, standard, size in worst
    ]
    return Table(["Stratum", "Rows", "Robust", "Standard", "Mean size"], rows)
