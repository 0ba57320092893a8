"""Finds the selected rows in a tensor that the step did not compare, such as a mask, embeddings or weights.

Such a tensor is laid out as the batch is, as the model's output is, or as the comparison got them. Its shape alone
cannot tell which, after sorting or in a square batch. So each function gives the frames with the likeliest first.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import chain

import torch

from ..follow.rows import numbered_rows, rearranges
from ..follow.scale import output_path
from ..record.functions import FLIPS, JOINING, Effect
from ..record.graph import Node, ancestry, before_reshaping, has_effect, path_between
from ..record.layers import column_dim
from ..record.operations import is_plain_index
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


def forms_of_target(selection: Selection) -> list[Node]:
    """The tensors that all of the target passed through, from the batch's entry to the compared one."""
    target = selection.pair.target
    root = selection.pair.entry or before_reshaping(target)
    path = dict.fromkeys([root, *path_between(root, target)])
    forms, waiting = [], {target}
    for node in reversed(path):
        if waiting == {node}:
            forms.append(node)
        waiting = (waiting - {node}) | {parent for parent in node.inputs if parent in path}
    return forms[::-1]


def _dims_of(form: Node, selection: Selection) -> list[list[int]]:
    """Those that a given tensor may share with it: all, all but that of one-hot classes, or that of the examples."""
    every = list(range(len(form.shape)))
    if len(every) < 2 or selection.per_example is not None:
        return [[0]]
    labels = [dim for dim in every if dim != every[selection.class_dim or -1]]
    has_classes = selection.pair.target.shape.numel() > selection.pair.count
    return [every, labels, [0]] if has_classes else [every, [0]]


def _of_forms(forms: list[Node], selection: Selection) -> Iterator[Frame]:
    for form in forms:
        for dims in _dims_of(form, selection):
            places = selection.pair.places_in(form, dims)
            if places is not None:
                taken = places.clamp(min=0) if selection.per_example is None else selection.per_example(places)
                yield Frame(tuple(form.shape[dim] for dim in dims), selection.class_dim, taken)


def _of_examples(selection: Selection) -> Iterator[Frame]:
    count, example_count = len(selection.target), selection.example_count
    if not example_count:
        return
    if selection.examples is None:
        rows = torch.arange(count, device=selection.preds.device)
        yield Frame((example_count,), taken=rows // (count // example_count))
    else:
        yield Frame((example_count,), taken=selection.examples.long())


def _rearrangements(node: Node) -> Counter[Hashable]:
    """What it has been indexed by, and how often it was transposed or the like. A slice shows in its shape."""
    found: Counter[Hashable] = Counter()
    for move in filter(rearranges, ancestry(node)):
        if move.selectors:
            found.update(index.signature for index in move.selectors)
        elif move.made_by in JOINING or move.shape.numel() == move.inputs[0].shape.numel():
            found["flip" if move.made_by in FLIPS else move.effect] += 1
    return found


def _is_slice_or_mask(op: Node) -> bool:
    is_mask = bool(op.selectors) and all(index.dtype == torch.bool for index in op.selectors)
    return op.made_by == "getitem" and (is_mask or is_plain_index(op.args[1]))


def _keeps_order(*compared: Node) -> bool:
    return all(_is_slice_or_mask(op) for node in compared for op in ancestry(node) if rearranges(op))


def frames_for_layer(selection: Selection) -> Iterator[Frame]:
    """The head's own comes first if the step has reordered its output since."""
    output = selection.output
    if output is not None and output.taken is None:
        path = output_path(selection.pair.scores)
        if has_effect(path, Effect.MOVES):
            yield from _of_head(selection)
        elif any(map(rearranges, path)):  # it may have sorted the examples, which are pooled as they would have been
            frames = (frame for frame in _of_head(selection) if frame.lead[0] == output.lead[0])
            yield from (frame._replace(is_flat=output.is_flat) for frame in frames)
    yield from _of_model(selection)


def frames_for_batch(selection: Selection) -> Iterator[Frame]:
    """A value for each token goes with the target at its place, though the step may shift the output against that."""
    first, *later = forms_of_target(selection)
    if selection.example_count and selection.examples is None and first.shape.numel() == len(selection.target):
        yield Frame(first.shape or (1,), selection.class_dim)  # the rows are in order, so nothing need be copied
    yield from chain(_of_forms([first], selection), _of_examples(selection), _of_model(selection))
    yield from _of_forms(later, selection)
    yield Frame((len(selection.target),))


def frames_for_returned(given: Node, selection: Selection, *, is_input: bool = False) -> Iterator[Frame]:
    """It is laid out as its source is, or as the target was once that had been through the same rearrangements.

    What `is_input` stays with a token's output where the step only shifts that, as it does in `predict`.
    """
    scores, target = selection.pair.scores, selection.pair.target
    own = _rearrangements(given)
    if own and (shared := own & (_rearrangements(scores) | _rearrangements(target))):
        forms = forms_of_target(selection)
        yield from _of_forms([form for form in forms if shared <= _rearrangements(form)] or forms[::-1], selection)
    if given.layers or (is_input and (not given.entries or _keeps_order(scores, target))):
        yield from _of_model(selection)
    yield from frames_for_batch(selection)
