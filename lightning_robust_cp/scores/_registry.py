"""Scores by name, and as builtins for stored state."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

from torch import Tensor

from lightning_robust_cp._checks import custom_name
from lightning_robust_cp.scores._classification import APS, LAC, NLL, RAPS, SAPS, ClassificationScore, Margin
from lightning_robust_cp.scores._regression import (
    CQR,
    Absolute,
    LearnedSpread,
    Lower,
    Normalized,
    RegressionScore,
    Upper,
)

ScoreName = Literal[
    "nll", "lac", "aps", "raps", "saps", "margin", "absolute", "normalized", "cqr", "learned_spread", "upper", "lower"
]
Score = ClassificationScore | RegressionScore | Callable[[Tensor, Tensor], Tensor]

BY_NAME: dict[str, type] = {
    kind.__name__.lower(): kind for kind in (NLL, LAC, APS, RAPS, SAPS, Margin, Absolute, Normalized, CQR, Upper, Lower)
} | {"learned_spread": LearnedSpread}


def resolve_score(score: object) -> Score:
    if isinstance(score, str) and score in BY_NAME:
        return BY_NAME[score]()
    if isinstance(score, type) or not callable(score):
        raise ValueError(
            f"`score` must be one of {', '.join(map(repr, BY_NAME))} or a score object such as `scores.RAPS()`, "
            f"got {score!r}."
        )
    return score


def resolve_optional_score(score: object) -> Score | None:
    return None if score is None else resolve_score(score)


def describe_score(score: object) -> dict[str, Any]:
    """The score's `name` and `options`, as builtins."""
    for name, kind in BY_NAME.items():
        if type(score) is kind:
            return {"name": name, "options": asdict(score)}  # type: ignore[call-overload]
    return {"name": custom_name(score), "options": {}}
