"""Takes the rows of the commonest step straight from its journal, with no graph."""

from typing import NamedTuple

from torch import Tensor

from ..follow.counting import counted_in_loss
from ..plan.step import Plan, Step
from ..record.graph import before_reshaping
from ..record.journal import Journal
from .batch import CapturedBatch


class Shortcut(NamedTuple):
    """For the batches that have the `outline` of the one that gave `rows`."""

    outline: list[object]
    rows: CapturedBatch
    numbers: dict[str, int]  # of the journal's tensors that the predictions, targets and embeddings are views of
    ignore_index: int

    def take(self, journal: Journal) -> CapturedBatch:
        tensors = dict(journal.tensors.values())
        parts = {name: tensors[number].reshape_as(getattr(self.rows, name)) for name, number in self.numbers.items()}
        counted = None if self.rows.counted is None else parts["target"].ne(self.ignore_index)
        return self.rows._replace(counted=counted, **parts)  # type: ignore[arg-type]


def is_plain(step: Step, plan: Plan, rows: CapturedBatch) -> bool:
    """Whether one loss takes a head's output and an entry of the batch as they are, and nothing else chooses rows."""
    if len(plan.comparisons) != 1 or rows.per_row or rows.examples is not None or any(step.returned.are_given):
        return False
    place, layout = plan.comparisons[0]
    found = step.comparisons[place]
    is_direct = not before_reshaping(found.preds).made_by and before_reshaping(found.target).keys is not None
    has_other_mask = rows.counted is not None and found.ignore_index is None
    if not is_direct or found.origin or has_other_mask or found.weight is not None or layout.is_one_hot:
        return False
    return found.result is None or (not found.result.shape and counted_in_loss(found.result) is None)


def _is_view(part: object, whole: Tensor) -> bool:
    if not isinstance(part, Tensor) or not (whole.is_contiguous() and part.is_contiguous()):
        return False
    return (part.data_ptr(), part.numel(), part.dtype) == (whole.data_ptr(), whole.numel(), whole.dtype)


def shortcut_for(
    outline: list[object], journal: Journal, step: Step, plan: Plan, rows: CapturedBatch
) -> Shortcut | None:
    """From a batch that `is_plain`. None if some of its rows had to be copied or converted."""
    parts = {name: part for name in ("preds", "target", "embeddings") if (part := getattr(rows, name)) is not None}
    tensors = journal.tensors.values()
    numbers = {name: number for name, part in parts.items() for number, whole in tensors if _is_view(part, whole)}
    ignore_index = step.comparisons[plan.comparisons[0][0]].ignore_index or 0
    return Shortcut(outline, rows, numbers, ignore_index) if len(numbers) == len(parts) else None
