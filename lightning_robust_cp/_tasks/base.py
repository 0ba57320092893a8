"""What every task provides: a `Task` for what needs no score, and a `Scorer` for what does."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import BadOutputs, TensorLike, as_tensor, check_finite
from lightning_robust_cp._distributed import Processes, RowShard
from lightning_robust_cp._math.indexed_rows import distinct_rows
from lightning_robust_cp._math.numerics import exact_dtype, map_chunks, to_exact
from lightning_robust_cp._math.random import Stream, content_hash, separate_repeats, uniform
from lightning_robust_cp._math.tracing import is_traced, unrounded, with_room_for_ties
from lightning_robust_cp._tasks.likeliest import Likeliest
from lightning_robust_cp._tasks.shapes import (
    Aligned,
    LabelledOutputs,
    Outputs,
    UnlabelledOutputs,
    UserRows,
    columns_last,
    embedding_rows,
    examples_of,
)
from lightning_robust_cp.scores._registry import Score

# One row's target and set, in the builtins that its task chooses.
ExampleTarget = Any
ExampleSet = Any


class SetRule(NamedTuple):
    """What turns scores into sets: one `threshold`, or a tensor of them: (classes,), (lines, 1) or (lines, classes).

    `lines` gives each row its line. Without it, each has its own.
    """

    threshold: float | Tensor
    non_empty: bool
    lines: Tensor | None = None

    def threshold_at(self, part: slice, device: torch.device) -> float | Tensor:
        """The threshold for some of the rows."""
        if not isinstance(self.threshold, Tensor):
            return unrounded(self.threshold, device)
        if self.lines is not None:
            return to_exact(self.threshold, device)[self.lines[part].to(device)]
        return to_exact(self.threshold[part] if self.threshold.ndim == 2 else self.threshold, device)

    def admits(self, scores: Tensor, part: slice) -> Tensor:
        """Which labels of some rows are within the threshold. NaN, which only a traced graph lets through, is."""
        return (scores > with_room_for_ties(self.threshold_at(part, scores.device))).logical_not_()


class ScoredRows(NamedTuple):
    """The score of each row's target, and how hard the model finds the row, if the score can tell.

    `labels` holds the class of each score. A task that scores cells has any number of scores for a row: `rows` then
    says which row each belongs to, and `labels` which cell.
    """

    scores: Tensor
    difficulty: Tensor | None
    labels: Tensor | None = None
    rows: Tensor | None = None
    likeliest: Likeliest | None = None  # of each row, if the scores were found from those


class Ignored(NamedTuple):
    """Which targets to skip: class labels equal to `label`, and with `nan` those that are NaN."""

    label: int | None = None
    nan: bool = False


class Outcome(NamedTuple):
    """For each row: whether its set covers the target, or what share of several; its size, and whether it is empty."""

    covered: Tensor
    size: Tensor
    empty: Tensor


class Task(ABC):
    """How a task's outputs and targets are read, and what its sets are.

    Attributes:
        name: What users call it.
        has_classes: Whether sets hold labels, as opposed to being intervals.
        size_name: What the size of a set is called.
        target_name: What a row needs to count for coverage.
    """

    name: ClassVar[str]
    has_classes: ClassVar[bool]
    size_name: ClassVar[str]
    target_name: ClassVar[str] = "a target"

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    # Outputs and targets

    @abstractmethod
    def align(self, preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
        """Match outputs and targets of equal length by their shapes, or return None if they do not match."""

    @property
    def cells(self) -> "Task":
        """The task whose rows are this one's single targets."""
        return self

    @property
    def whole(self) -> "Task":
        """The task that these rows are the cells of, if they can be nothing else."""
        return self

    def is_labelled(self, outputs: LabelledOutputs, ignored: Ignored) -> Tensor:
        """Which rows count."""
        if ignored.nan:
            return ~outputs.target.isnan()
        return torch.ones_like(outputs.target, dtype=torch.bool)

    def has_target(self, target: Tensor) -> Tensor:
        """Which of the rows that count have something to cover."""
        return torch.ones(len(target), dtype=torch.bool, device=target.device)

    def read(
        self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        """One row for each prediction. It looks at shapes alone."""
        outputs = self._with_columns_last(preds, target, embeddings, class_dim)
        return outputs._replace(preds=outputs.preds.flatten(0, -2))

    def _with_columns_last(
        self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        # `squeeze()` leaves no dimension of a last batch with one example.
        outputs = torch.atleast_1d(as_tensor("preds", preds))
        targets = torch.atleast_1d(as_tensor("target", target))
        if not targets.is_floating_point():
            targets = targets.long()
        elif outputs.device.type == "mps":
            targets = targets.float()
        aligned = None
        if len(outputs) == len(targets):
            aligned = self.align(outputs, targets.to(outputs.device), class_dim)
        if aligned is None:
            raise ValueError(
                f"The shapes of `preds` {tuple(outputs.shape)} and `target` {tuple(targets.shape)} do not match. Pass "
                "(n, classes) with (n,), (n, tokens, classes) with (n, tokens), (n, classes, h, w) with (n, h, w), or "
                "for regression (n,) with (n,). Several regression targets, and several labels, need `task` to be set."
            )
        lead = tuple(aligned.preds.shape[:-1])
        matrix = None
        if embeddings is not None:
            matrix = embedding_rows(embeddings, lead, aligned.class_dim, outputs.device)
        return LabelledOutputs(
            preds=aligned.preds,
            target=aligned.target.reshape(-1),
            embeddings=matrix,
            class_dim=aligned.class_dim,
            lead=lead,
            examples=examples_of(lead, outputs.device),
            cells=torch.arange(lead[1], device=outputs.device).repeat(lead[0]) if len(lead) == 2 else None,
        )

    def drop_unlabelled(self, outputs: LabelledOutputs, ignored: Ignored) -> tuple[LabelledOutputs, Tensor]:
        """The rows that count, and their indices."""
        index = self.is_labelled(outputs, ignored).nonzero()[:, 0]
        if len(index) == len(outputs.target):
            return outputs, index
        taken = outputs.take(index)
        positions = index if taken.examples is None else taken.examples
        return taken._replace(positions=positions, given=outputs.lead[0]), index

    # Scores

    @abstractmethod
    def takes_score(self, score: object) -> bool:
        """Whether a score object is of this task's kind."""

    @abstractmethod
    def default_score(self) -> Score: ...

    @abstractmethod
    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> "Scorer": ...

    def are_probabilities(self, preds: Tensor, declared: bool | None, processes: Processes) -> bool:
        """Whether the outputs of all processes are probabilities, unless the user has `declared` that."""
        return False

    # Sets, as the metrics get them

    @abstractmethod
    def check_sets(self, sets: Tensor, check_values: bool) -> Tensor:
        """The sets in their usual dtype. `check_values` waits for the device."""

    @abstractmethod
    def sets_as_rows(self, sets: Tensor, class_dim: int | None) -> Tensor:
        """One row for each set."""

    @abstractmethod
    def read_sets(
        self, sets: Tensor, target: Tensor, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        """One row for each set and its target, with the sets as `preds`."""

    @abstractmethod
    def check_set_targets(self, sets: Tensor, target: Tensor | None) -> None:
        """Raise if the rows `sets` are unusable, or their targets, if any, cannot be looked up in them."""

    @abstractmethod
    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        """Whether each row's set holds its target, or what share of several. 0 for rows that are not `counted`."""

    def covers_cells(self, sets: Tensor, target: Tensor) -> Tensor:
        """Whether the set holds each cell of `target` (n, k). Only a task that scores cells is asked."""
        raise NotImplementedError

    @abstractmethod
    def sizes(self, sets: Tensor, target: Tensor | None) -> Tensor:
        """The size of each row's set. `target` tells which of its cells are missing."""

    # Words

    @abstractmethod
    def write_target(self, target: ExampleTarget, class_names: Sequence[str] | None) -> str:
        """One target of `Scorer.examples`, as text."""

    @abstractmethod
    def write_set(self, members: ExampleSet, class_names: Sequence[str] | None) -> str:
        """One set of `Scorer.examples`, as text."""


def exact_copy(values: Tensor) -> Tensor:
    if is_traced():  # the exporter of torch 2.6 allows no write to the result of `to`
        return values.to(exact_dtype(values.device)).clone(memory_format=torch.contiguous_format)
    return values.to(exact_dtype(values.device), copy=True, memory_format=torch.contiguous_format)


def check_embeddings(outputs: LabelledOutputs) -> None:
    if outputs.embeddings is not None:
        try:
            check_finite("embeddings", distinct_rows(outputs.embeddings))
        except ValueError as error:
            raise BadOutputs(*error.args) from None


@dataclass(frozen=True)
class Scorer(ABC):
    """A score, and how to read the outputs (n, `columns`) that it is applied to.

    Calibration, prediction and evaluation all pass through here, so that they cannot disagree.
    """

    task: ClassVar[Task]
    needs_embeddings: ClassVar[bool] = False
    scores_cells: ClassVar[bool] = False

    score: Any  # a `Score`, or any object with its methods
    columns: int
    probabilities: bool
    seed: int
    learned: dict[str, Any] = field(default_factory=dict)  # what `learn` found, as tensors and builtins

    @property
    def num_classes(self) -> int:
        return max(self.columns, 2)

    @property
    def promise(self) -> str:
        """What the sets promise, as the start of a sentence with a place for the `level`."""
        return "The sets contain the true answer for at least {level} of new examples"

    def noise(self, index: Tensor, stream: Stream) -> Tensor:
        """A uniform draw (n, 1) for the rows at `index`, for randomised scores."""
        if not getattr(self.score, "randomized", True) and not is_traced():
            return index.new_ones(1, 1, dtype=exact_dtype(index.device)).expand(len(index), 1)
        return uniform(index, self.seed, stream)[:, None]

    def noise_from_content(self, preds: Tensor) -> Tensor:
        """Draws for rows without an index. A row gets the same one in any batch; its repeats there get others."""
        if not getattr(self.score, "randomized", True):
            return exact_copy(torch.ones_like(preds[:, :1]))
        keys = map_chunks(lambda part: content_hash(preds[part]), preds)
        return self.noise(separate_repeats(keys), Stream.PREDICTION)

    def read(self, preds: TensorLike, class_dim: int | None) -> UnlabelledOutputs:
        """One row for each prediction."""
        arranged, dim = columns_last(torch.atleast_1d(as_tensor("preds", preds)), self.columns, class_dim)
        return UnlabelledOutputs(arranged.flatten(0, -2), tuple(arranged.shape[:-1]), dim)

    @property
    def for_estimators(self) -> "Scorer":
        """The scorer whose scores rho is estimated from."""
        return self

    def settled(self, outputs: LabelledOutputs, shard: RowShard) -> "Scorer":
        """Check that the score suits the columns of the calibration rows, and settle what it leaves open."""
        return self

    def learn(self, outputs: LabelledOutputs, shard: RowShard) -> tuple["Scorer", LabelledOutputs]:
        """Fit what the score needs to the calibration rows, which get a `scale` free of their own targets."""
        return self, outputs

    def with_scale(self, outputs: Outputs) -> Outputs:
        """The rows with the `scale` that `learn` found for them, if the score has one."""
        return outputs

    def check(self, outputs: LabelledOutputs, logits_inferred: bool) -> None:
        """Refuse rows that would be scored wrongly."""
        self.check_target(outputs.target)
        self.check_columns(outputs)
        self.check_preds(self.preds_that_count(outputs), logits_inferred, outputs.user_rows)
        check_embeddings(outputs)

    def preds_that_count(self, outputs: LabelledOutputs) -> Tensor:
        """The predictions, with something harmless where there is no target to score them against."""
        return outputs.preds

    def check_columns(self, outputs: LabelledOutputs) -> None:
        columns = outputs.preds.shape[1]
        if columns != self.columns:
            raise ValueError(f"`preds` must have {self.columns} columns, as in calibration, got {columns}.")

    def scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        scored = self._scores(outputs, noise)
        if scored.scores.isnan().any():
            raise ValueError("`score` returned NaN. It must give a number, or infinity, for every row.")
        return scored

    @abstractmethod
    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows: ...

    @abstractmethod
    def check_target(self, target: Tensor) -> None: ...

    @abstractmethod
    def check_preds(self, preds: Tensor, logits_inferred: bool, rows: UserRows) -> None:
        """`logits_inferred` says that calibration took its outputs for logits without being told."""

    @abstractmethod
    def difficulty(self, preds: Tensor) -> Tensor | None:
        """How hard the model finds each row, if the score can tell without a target."""

    def scores_of_all_labels(self, preds: Tensor, noise: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """In chunks of rows. Only a scorer of classes or labels is asked."""
        raise NotImplementedError

    def quick_sets(self, preds: Tensor, rule: SetRule) -> Tensor | None:
        """The sets of a few unchecked rows on the CPU. None unless the rows are plainly good, and no call is close."""
        return None

    @abstractmethod
    def sets(self, outputs: UnlabelledOutputs, rule: SetRule) -> Tensor:
        """The sets, in the layout that the outputs came in."""

    @abstractmethod
    def outcomes(self, outputs: LabelledOutputs, noise: Tensor, scores: Tensor, rules: list[SetRule]) -> list[Outcome]:
        """How the sets of each rule do on rows whose targets have `scores`."""

    def covered_cells(self, outputs: LabelledOutputs, rule: SetRule) -> Tensor:
        """Whether the sets hold each cell (n, k). Only a scorer that scores cells is asked."""
        raise NotImplementedError

    @abstractmethod
    def examples(
        self, outputs: LabelledOutputs, noise: Tensor, rule: SetRule
    ) -> list[tuple[ExampleTarget, ExampleSet]]:
        """The target and the set of each of a few rows, as builtins."""
