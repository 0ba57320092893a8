"""Tables of plain values, for any medium."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lightning_robust_cp._core.record import Record
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.scores._registry import describe_score

_MOST_LABELS = 10


class Table(NamedTuple):
    columns: list[str]
    rows: list[list[Any]]

    def cells(self) -> list[list[str]]:
        """The header and the rows, as text."""
        return [
            self.columns,
            *([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in self.rows),
        ]

    def __str__(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)


def settings(record: Record) -> dict[str, Any]:
    score = describe_score(record.scorer.score)
    return {
        "alpha": record.alpha,
        "rho": record.rho if record.rho_source == "fixed" else record.rho_source,
        "divergence": record.divergence.name,
        "delta": record.delta,
        "task": record.scorer.task,
        "score": score["name"],
        **{f"score_{name}": value for name, value in score["options"].items()},
        "seed": record.scorer.seed,
        "confidence": record.confidence,
        "per_class": record.per_class,
        "non_empty": record.non_empty,
        "calibration_rows": len(record.scores),
    }


def comparison(evaluation: Evaluation) -> Table:
    """Standard against robust sets, and adapted ones if they were evaluated."""
    methods = {"standard": "standard_", "robust": "", "adapted": "adapted_"}
    metrics = evaluation.metrics
    rows = [
        [name, f"{metrics[f'{key}coverage']:.3f}", f"{metrics[f'{key}set_size']:#.3g}".rstrip(".")]
        for name, key in methods.items()
        if f"{key}coverage" in metrics
    ]
    return Table(["Sets", "Coverage", "Mean width" if evaluation.task == "regression" else "Mean size"], rows)


def hardest_examples(evaluation: Evaluation, class_names: Sequence[str] | None) -> Table | None:
    if "hardest" not in evaluation.tables:
        return None

    def name(label: Any) -> str:
        if evaluation.task == "regression":
            return f"{label:.4g}"
        return str(label) if class_names is None else class_names[label]

    def written(members: list[Any]) -> str:
        names = ", ".join(map(name, members[:_MOST_LABELS]))
        if evaluation.task == "regression":
            return f"[{names}]"
        return "{" + names + (f", and {len(members) - _MOST_LABELS} more" if len(members) > _MOST_LABELS else "") + "}"

    hardest = evaluation.tables["hardest"]
    rows = zip(
        hardest["index"], map(name, hardest["label"]), map(written, hardest["set"]), hardest["score"], strict=True
    )
    return Table(["index", "label", "prediction set", "score"], [list(row) for row in rows])
