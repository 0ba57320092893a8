"""What a plan is made from, and what it holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from lightning_robust_cp._checks import as_tensor
from lightning_robust_cp._tasks.base import Task
from ..compare.layout import Layout, decision_behind
from ..compare.pair import Pair
from ..containers import BatchKey, Keys, Returned, named_entry, usual_target
from ..errors import required
from ..follow.rows import decision_dim
from ..reading import Reading
from ..record.graph import Node
from ..record.known import Comparison
from ..record.recording import Recording


class Hints(NamedTuple):
    """What the user's options say about the step. `columns` names their score, if that takes several for a target."""

    preds_layer: nn.Module | None
    target_key: BatchKey | None = None
    task: Task | None = None
    class_dim: int | None = None
    has_score: bool = False
    columns: str | None = None
    ignore_index: int | None = None
    is_joint: bool = False


class Tap(NamedTuple):
    """Where to find a module's output in any batch: at `keys`, in its call with that `number`."""

    module: nn.Module
    number: int
    keys: Keys


def without_decisions(returned: Returned, recording: Recording) -> Returned:
    """Labels such as `(logits > 0).float()` are returned for another purpose. An `argmax` may estimate a number."""
    decision = decision_behind(recording.keep(returned.preds)) if isinstance(returned.preds, Tensor) else None
    is_threshold = decision is not None and decision_dim(decision) is None
    return returned._replace(preds=None) if is_threshold else returned


class Step(NamedTuple):
    """One batch, what the step did with it, what it returned, and what the user has said about it."""

    batch: object
    recording: Recording
    returned: Returned
    comparisons: list[Comparison]
    hints: Hints

    def node(self, name: str, value: object) -> Node:
        return self.recording.keep(value if isinstance(value, Tensor) else as_tensor(name, value))

    def output(self, tap: Tap | None = None) -> Node:
        """The tensor at `tap`, or without one the predictions that the step returned."""
        if tap is None:
            return self.node("preds", required(self.returned.preds))
        calls = self.recording.calls_of(tap.module)
        return required(calls[tap.number].outputs.get(tap.keys) if tap.number < len(calls) else None)

    def target(self, key: BatchKey | None) -> Node | None:
        """What the step returned, the entry at `key`, or the entry that convention makes the target."""
        if self.returned.target is not None:
            returned = self.node("target", self.returned.target)
            if self.returned.preds is not None or isinstance(self.returned.target, Tensor):
                return returned
            # An array or a list cannot be traced, but may be a copy of an entry.
            entries = [one for one in self.recording.entries if one.shape == returned.shape]
            return next((one for one in entries if (one.value.cpu() == returned.value).all()), returned)
        value = usual_target(self.batch) if key is None else named_entry(self.batch, "target_key", key)
        is_usable = key is not None or isinstance(value, Tensor | np.ndarray) or not self.comparisons
        return self.node("target", value) if value is not None and is_usable else None


@dataclass
class Plan:
    """How to take the rows from a batch. It is made from the values of one, and serves all with the same graph."""

    reading: Reading
    task: Task | None
    description: str  # of where the predictions are taken
    warnings: list[str] = field(default_factory=list)
    # The place among the batch's, and the layout, of each comparison whose rows are taken. Without any, all rows are.
    comparisons: list[tuple[int, Layout]] = field(default_factory=list)
    uses_output: bool = True  # the values come from `tap`, and not from the comparison
    tap: Tap | None = None  # where the model's output is, unless the step returns it
    class_dim: int | None = None  # where that output holds its classes
    pools_columns: bool = False  # each of the comparisons takes other columns of the head
    takes_all_rows: bool = False  # the comparison gets the output's rows as they are, so they need not be followed
    uses_unchanged_target: bool = False  # the targets' values come from the batch, and not from the comparison
    earlier: int | None = None  # the signature of what stands in for the compared tensor, before a margin or mask
    target_key: BatchKey | None = None
    ignore_index: int | None = None
    is_zeroed: bool = False  # the step multiplies its loss by 0

    def pieces_in(self, step: Step) -> list[Pair]:
        """The pairs whose rows it takes from that step."""
        return [Pair(step.comparisons[place], layout) for place, layout in self.comparisons]

    @property
    def is_meant(self) -> bool:
        """Whether the step judged the batch or returned its predictions, and did not merely run the model."""
        return (self.reading.is_judged and not self.is_zeroed) or self.reading.source == "step"
