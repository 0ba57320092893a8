"""The options that `calibrate` and the callback share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from lightning_robust_cp._checks import (
    check_at_least_one,
    check_choice,
    check_flag,
    check_integer,
    check_non_negative,
    custom_name,
    option,
)
from lightning_robust_cp._math.divergences import Divergence
from lightning_robust_cp._tasks import TASKS, UNDECIDED, task_of_score, variant_of
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp.predictor._calibration import SetOptions
from lightning_robust_cp.scores._registry import Score, describe_score
from lightning_robust_cp.scores._regression import LearnedSpread
from lightning_robust_cp.shift import (
    CalibrationSample,
    ClassificationDirection,
    GivenDirections,
    KernelDirection,
    RegressionDirection,
    SampledDirections,
    TwoSample,
)
from lightning_robust_cp.shift._estimator import DirectionalEstimator

Estimator = Callable[[CalibrationSample], float]
EstimatorName = Literal["regression", "classification", "sampling", "kernel", "covariates", "two_sample"]
_ESTIMATORS: dict[str, type] = {
    "regression": RegressionDirection,
    "classification": ClassificationDirection,
    "sampling": SampledDirections,
    "kernel": KernelDirection,
    "covariates": GivenDirections,
    "two_sample": TwoSample,
}


def resolve_rho(rho: object) -> float | Estimator:
    if isinstance(rho, str) and rho in _ESTIMATORS:
        return _ESTIMATORS[rho]()
    if isinstance(rho, str | type) or rho is None:
        raise ValueError(
            f"`rho` must be a number, one of {', '.join(map(repr, _ESTIMATORS))}, or an estimator object such as "
            f"`shift.SampledDirections()`, got {rho!r}."
        )
    if callable(rho):
        return rho
    return check_non_negative("rho", rho)


def resolve_task(task: object) -> Task | None:
    if task is None:
        return None
    return TASKS[check_choice("task", task, TASKS)]


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions(SetOptions):
    """`calibrate` describes each option. Where `score` or `task` is None, the data decides."""

    rho: float | Estimator
    divergence: Divergence
    score: Score | None
    task: Task | None
    seed: int = option(check_integer)
    probabilities: bool | None = option(check_flag, optional=True)
    class_dim: int | None = option(check_choice, optional=True, choices=(1, -1))
    max_growth: float | None = option(check_at_least_one, optional=True, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.score is not None and self.task is None:
            object.__setattr__(self, "task", task_of_score(self.score))
        object.__setattr__(self, "task", variant_of(self.task, per_target=self.per_target, joint=self.joint))
        if self.task is None:
            return
        if self.score is not None and not self.task.takes_score(self.score):
            raise ValueError(
                f"`score` {describe_score(self.score)['name']!r} is for {task_of_score(self.score).name}, but `task` "
                f"is {self.task.name!r}. Change one of them. A regression score of your own needs an `interval` "
                "method, and several labels take 'nll' or 'lac'."
            )
        self.check_suits(self.task)
        if self.probabilities and not self.task.has_classes:
            raise ValueError(f"`probabilities` is for classification, and this is {self.task.name}. Leave it out.")

    @property
    def reading_task(self) -> Task:
        """The task that reads the shapes of outputs, also while the data has yet to decide."""
        return self.task or UNDECIDED

    @property
    def needs_embeddings(self) -> bool:
        rho_needs_them = callable(self.rho) and getattr(self.rho, "needs_embeddings", True)
        return rho_needs_them or self.score_needs_embeddings

    @property
    def score_needs_embeddings(self) -> bool:
        return isinstance(self.score, LearnedSpread)

    @property
    def rho_source(self) -> str:
        """`"fixed"`, or the estimator with its options."""
        if not callable(self.rho):
            return "fixed"
        if type(self.rho) in _ESTIMATORS.values():
            return repr(self.rho)
        return custom_name(self.rho)

    def check_uses_shifted(self, name: str) -> None:
        """Raise if the second sample that the option `name` gives would be ignored."""
        if self.score_needs_embeddings:
            raise ValueError(f"'learned_spread' cannot score `{name}`, which has no embeddings. Use another score.")
        if not callable(self.rho) or isinstance(self.rho, DirectionalEstimator):
            raise ValueError(f"This `rho` makes no use of `{name}`. Set `rho='two_sample'`, or leave `{name}` out.")
