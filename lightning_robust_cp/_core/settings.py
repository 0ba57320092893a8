"""The options that `calibrate` and the callback share, checked once."""

from dataclasses import dataclass
from typing import Any, Literal

from lightning_robust_cp.functional._checks import (
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    check_non_negative,
    custom_name,
)
from lightning_robust_cp.functional._divergences import Divergence, resolve_divergence
from lightning_robust_cp.scores._registry import TASKS, Score, Task, describe_score, resolve_score, task_of
from lightning_robust_cp.shift import (
    ClassificationDirection,
    GivenDirections,
    KernelDirection,
    RegressionDirection,
    SampledDirections,
    ShiftEstimator,
    TwoSample,
)
from lightning_robust_cp.shift._protocol import DirectionalEstimator

EstimatorName = Literal["regression", "classification", "sampling", "kernel", "covariates", "two_sample"]
_ESTIMATORS: dict[str, type] = {
    "regression": RegressionDirection,
    "classification": ClassificationDirection,
    "sampling": SampledDirections,
    "kernel": KernelDirection,
    "covariates": GivenDirections,
    "two_sample": TwoSample,
}


def _resolve_rho(rho: Any) -> float | ShiftEstimator:
    if isinstance(rho, str) and rho in _ESTIMATORS:
        return _ESTIMATORS[rho]()
    if isinstance(rho, str | type) or rho is None:
        raise ValueError(
            f"`rho` must be a number, one of {', '.join(map(repr, _ESTIMATORS))}, or an estimator object such as "
            f"`shift.SampledDirections()`, got {rho!r}."
        )
    return rho if callable(rho) else check_non_negative("rho", rho)


@dataclass(frozen=True)
class Settings:
    """`calibrate` describes each field."""

    alpha: float
    rho: float | ShiftEstimator
    divergence: Divergence
    delta: float
    score: Score | None
    task: Task | None
    seed: int
    confidence: float | None
    per_class: bool
    non_empty: bool
    probabilities: bool | None
    ignore_index: int | None
    class_dim: int | None

    @classmethod
    def checked(cls, **options: Any) -> "Settings":
        def optional(name: str, check: Any, *more: Any) -> Any:
            return None if options[name] is None else check(name, options[name], *more)

        score = None if options["score"] is None else resolve_score(options["score"])
        task = optional("task", check_choice, TASKS)
        if score is not None:
            if task not in (None, task_of(score)):
                raise ValueError(
                    f"`score` {describe_score(score)['name']!r} is for {task_of(score)}, but `task` is {task!r}. "
                    "Change one of them. A regression score of your own needs an `interval` method."
                )
            task = task_of(score)
        if task == "regression" and (options["per_class"] or options["probabilities"]):
            raise ValueError("`per_class` and `probabilities` are for classification. Leave them out for regression.")
        return cls(
            alpha=check_fraction("alpha", options["alpha"]),
            rho=_resolve_rho(options["rho"]),
            divergence=resolve_divergence(options["divergence"]),
            delta=check_fraction("delta", options["delta"], one=True),
            score=score,
            task=task,
            seed=check_integer("seed", options["seed"]),
            confidence=optional("confidence", check_fraction),
            per_class=check_flag("per_class", options["per_class"]),
            non_empty=check_flag("non_empty", options["non_empty"]),
            probabilities=optional("probabilities", check_flag),
            ignore_index=optional("ignore_index", check_integer),
            class_dim=optional("class_dim", check_choice, (1, -1)),
        )

    def check_uses_shifted(self, option: str) -> None:
        if not callable(self.rho) or isinstance(self.rho, DirectionalEstimator):
            raise ValueError(f"This `rho` makes no use of `{option}`. Set `rho='two_sample'`, or leave `{option}` out.")

    @property
    def needs_embeddings(self) -> bool:
        return callable(self.rho) and getattr(self.rho, "needs_embeddings", True)

    @property
    def rho_source(self) -> str:
        """`"fixed"`, or the estimator with its options."""
        if not callable(self.rho):
            return "fixed"
        if type(self.rho) in _ESTIMATORS.values():
            return repr(self.rho)
        return custom_name(self.rho)
