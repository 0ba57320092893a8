"""Scores by name, and as builtins for stored state."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

from torch import Tensor

from lightning_robust_cp.functional._checks import custom_name
from lightning_robust_cp.scores._classification import APS, LAC, NLL, RAPS, SAPS, ClassificationScore, Margin
from lightning_robust_cp.scores._regression import CQR, Absolute, Normalized, RegressionScore

Task = Literal["classification", "regression"]
TASKS = ("classification", "regression")
ScoreName = Literal["nll", "lac", "aps", "raps", "saps", "margin", "absolute", "normalized", "cqr"]
Score = ClassificationScore | RegressionScore | Callable[[Tensor, Tensor], Tensor]

BY_NAME: dict[str, type] = {
    kind.__name__.lower(): kind for kind in (NLL, LAC, APS, RAPS, SAPS, Margin, Absolute, Normalized, CQR)
}


def resolve_score(score: Any) -> Score:
    if isinstance(score, str) and score in BY_NAME:
        return BY_NAME[score]()
    if isinstance(score, type) or not callable(score):
        raise ValueError(
            f"`score` must be one of {', '.join(map(repr, BY_NAME))} or a score object such as `scores.RAPS()`, "
            f"got {score!r}."
        )
    return score


def default_score(task: Task) -> Score:
    return NLL() if task == "classification" else Absolute()


def task_of(score: Score) -> Task:
    return "regression" if hasattr(score, "interval") else "classification"


def describe_score(score: Any) -> dict[str, Any]:
    """`name` and `options`."""
    if type(score) in BY_NAME.values():
        return {"name": type(score).__name__.lower(), "options": asdict(score)}
    return {"name": custom_name(score), "options": {}}
