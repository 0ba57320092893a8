"""Finds the selected rows in a tensor that the step did not compare, such as a mask, embeddings or weights.

Such a tensor is laid out as the batch is, as the model's output is, or as the comparison got them. Its shape alone
cannot tell which, after sorting or in a square batch. So each function gives the frames with the likeliest first.
"""

from collections.abc import Hashable, Iterator
from itertools import chain

import torch

from ..follow.rows import numbered_rows, rearranges
from ..follow.scale import output_path
from ..record.functions import Effect
from ..record.graph import Node, ancestry, before_reshaping, has_effect
from ..record.layers import column_dim
from ..record.lineage import is_plain_index
from .selection import Frame, Selection


def _of_head(selection: Selection) -> Iterator[Frame]:
    head = selection.head
    if head is not None and head.node is not None and len(head.node.shape) > 1:
        dim = column_dim(head)
        numbers = numbered_rows(head.node, dim)
        taken = selection.pair.follow(head.node, numbers)
        if taken is not None and len(taken) == len(selection.target):
            yield Frame(numbers.select(dim, 0).shape, dim, taken.clamp(min=0), is_flat=False)


def _of_model(selection: Selection) -> Iterator[Frame]:
    return chain(filter(None, [selection.output]), _of_head(selection))


def _as_compared(selection: Selection) -> Iterator[Frame]:
    shape = before_reshaping(selection.pair.comparison.target).shape
    if shape and shape.numel() == len(selection.target):
        yield Frame(shape, selection.class_dim)
    yield Frame((len(selection.target),))


def _of_batch(selection: Selection) -> Iterator[Frame]:
    """That of the batch's target, and that of its examples."""
    count, entry, example_count = len(selection.target), selection.pair.entry, selection.example_count
    if example_count and selection.examples is None:
        yield from _as_compared(selection)
        rows = torch.arange(count, device=selection.preds.device)
        yield Frame((example_count,), taken=rows // (count // example_count))
    elif example_count and selection.examples is not None:
        places = selection.pair.places_in_batch()
        if entry is not None and places is not None and len(places) == count:
            yield Frame(entry.shape, selection.class_dim, places.clamp(min=0))
        yield Frame((example_count,), taken=selection.examples.long())


def _rearrangements(steps: list[Node]) -> set[Hashable]:
    """What these steps index by, and whether they transpose or the like."""
    indices = {index.signature for step in steps for index in step.selectors}
    return indices | {"moved" for step in steps if rearranges(step) and step.effect is not Effect.SELECTS}


def _is_slice_or_mask(step: Node) -> bool:
    is_mask = bool(step.selectors) and all(index.dtype == torch.bool for index in step.selectors)
    return step.made_by == "getitem" and (is_mask or is_plain_index(step.args[1]))


def frames_for_layer(selection: Selection) -> Iterator[Frame]:
    """The head's own comes first if the step has reordered its output since."""
    is_as_compared = selection.output is not None and selection.output.taken is None
    if is_as_compared and has_effect(output_path(selection.pair.scores), Effect.MOVES):
        yield from _of_head(selection)
    yield from _of_model(selection)


def frames_for_batch(selection: Selection) -> Iterator[Frame]:
    """A value for each token goes with the target at its place, though the step may shift the output against that."""
    return chain(_of_batch(selection), _of_model(selection), _as_compared(selection))


def frames_for_returned(given: Node, selection: Selection, *, is_input: bool = False) -> Iterator[Frame]:
    """It is laid out as its source is, unless the step has rearranged it along with what it compares.

    What `is_input` stays with a token's output where the step only shifts that, as it does in `predict`.
    """
    steps = [*ancestry(selection.pair.scores), *ancestry(selection.pair.comparison.target)]
    if _rearrangements(ancestry(given)) & _rearrangements(steps):
        yield from _as_compared(selection)
    keeps_order = all(map(_is_slice_or_mask, filter(rearranges, steps)))
    if given.layers or (is_input and (keeps_order or not given.entries)):
        yield from _of_model(selection)
    yield from frames_for_batch(selection)
