"""Tells which meetings of the model and the batch are comparisons that were written by hand.

A meeting may also just add a level, or apply a mask. No value of the batch is looked at here.
"""

from collections.abc import Hashable
from dataclasses import replace

import torch

from ..errors import required
from ..record.functions import BLANKING, GATHERING, MASKING, MULTIPLYING, ORDER_TESTS, Effect
from ..record.graph import Node, descendants, identity, path_between, reachable
from ..record.known import Authority, Compares, Comparison
from ..record.operations import apply
from ..record.recording import Recording
from .binary import binary_loss_at
from .differences import Verdicts, error_at, joined_quantiles
from .entropies import of_classes, pick_at, with_plain_one_hot, without_focal_factor
from .mixtures import as_mixture


def _choice_at(meeting: Node, model: Node, batch: Node) -> Comparison | None:
    """A cross-entropy in which the labels choose among the scores."""
    name = meeting.made_by
    if name in (*GATHERING, "getitem") and batch.dtype != torch.bool:
        return pick_at(meeting, model, batch)
    if name not in ("where", "masked_fill", *MASKING) or batch not in meeting.selectors or batch.shape != model.shape:
        return None
    keeps_marked = name != "masked_fill" and next(part for part in meeting.arguments if part is not batch) is model
    found = of_classes(meeting, model, batch if keeps_marked else apply(torch.logical_not, batch))
    return found if found is not None and found.origin else None


def _halves_at(meeting: Node, model: Node, mask: Node, verdicts: Verdicts) -> Comparison | None:
    """A binary loss with a term for the rows of each label. One on all pairs of those, as for the AUC, is none."""
    if meeting.made_by not in MASKING | BLANKING or mask.dtype != torch.bool or mask.shape != model.shape:
        return None
    found = binary_loss_at(meeting, model, mask, verdicts)
    if found is None or found.authority is Authority.GUESS:
        return None
    work = path_between(meeting, required(found.result))
    shapes = {node.shape for node in work if node.effect is Effect.CHANGES} - {model.shape}
    return None if any(len(shape) > 1 for shape in shapes) else found


def _are_transposed(first: Node, second: Node) -> bool:
    """Whether they have as many elements in another arrangement, as in `one_hot.T @ scores`."""
    first_sizes, second_sizes = ([size for size in side.shape if size != 1] for side in (first, second))
    return first.shape.numel() == second.shape.numel() and first_sizes != second_sizes


def _product_at(meeting: Node, model: Node, factor: Node, verdicts: Verdicts) -> Comparison | None:
    """Scores times a one-hot, smoothed or binary target."""
    if _are_transposed(model, factor):
        return None
    if (binary := binary_loss_at(meeting, model, factor, verdicts)) is not None:
        return binary
    found = of_classes(meeting, model, factor)
    return None if found is None else with_plain_one_hot(found)


def _comparison_at(meeting: Node, verdicts: Verdicts) -> Comparison | None:
    operands = meeting.inputs + meeting.selectors
    model = next(node for node in operands if node.layers)
    batch = [node for node in operands if node.is_of_batch][-1]
    name = meeting.made_by
    if name in ("eq", "ne") and model.kept is not None:
        accuracy = Comparison.by_hand("an accuracy", Compares.UNKNOWN, model, batch, meeting)
        return replace(accuracy, authority=Authority.OWN_METRIC)
    if not model.is_float or model in meeting.selectors:
        return None
    branches = [node for node in meeting.inputs if node.layers]
    if name in ("where", "lerp") and len(branches) == 2:  # as in `where(labels == 1, p, 1 - p)`
        return next(filter(None, (binary_loss_at(meeting, one, batch, verdicts) for one in branches)), None)
    if (halves := _halves_at(meeting, model, batch, verdicts)) is not None:
        return halves
    found = _product_at(meeting, model, batch, verdicts) if name in MULTIPLYING else _choice_at(meeting, model, batch)
    may_be_error = batch in meeting.inputs and batch.dtype != torch.bool and name not in ORDER_TESTS
    is_open = found is None or found.authority is Authority.GUESS
    error = error_at(meeting, model, batch, verdicts) if may_be_error and is_open else None
    return error or found


def has_loss_among(nodes: set[Node], recording: Recording, verdicts: Verdicts) -> bool:
    """Whether a loss by hand starts at one of the `nodes`."""
    found = (_comparison_at(meeting, verdicts) for meeting in recording.meetings if meeting in nodes)
    return any(one is not None and one.authority is Authority.OWN_LOSS for one in found)


def _with_quantiles(found: Comparison, sided: set[Hashable]) -> Comparison:
    """An error is a pinball loss if the step also tests on which side of the target the predictions lie."""
    is_sided = found.compares is Compares.VALUES and found.spread is None and identity(found.preds) in sided
    return replace(found, compares=Compares.QUANTILES, class_dim=None) if is_sided else found


def _is_only_tested(found: Comparison) -> bool:
    """As the error that chooses between the branches of Huber's loss is, if the step makes that anew."""
    later = descendants(found.result) if found.result is not None and found.result.is_float else []
    return {node.dtype for node in later if not node.users} == {torch.bool}


def all_comparisons(recording: Recording, verdicts: Verdicts) -> list[Comparison]:
    """The known ones, and all that may be written by hand. It waits for the device only for a new term."""
    known = [as_mixture(without_focal_factor(found)) for found in recording.comparisons]
    if not recording.meetings:
        return known
    last = {call.name for call in recording.calls if call.node is not None and not call.is_read}
    meetings = [node for node in recording.meetings if any(last.intersection(n.head_names) for n in node.operands)]
    ordered = {identity(operand) for node in meetings if node.made_by in ORDER_TESTS for operand in node.inputs}
    losses = [found.result for found in known if found.result and found.authority is Authority.LOSS]
    after_losses = set(reachable(losses, lambda node: node.users))  # a meeting there only weighs or masks them

    meetings = [meeting for meeting in meetings if meeting not in after_losses]
    by_term: dict[Hashable, Comparison] = {}  # all meetings within a binary loss lead to one term
    for found in filter(None, (_comparison_at(meeting, verdicts) for meeting in meetings)):
        by_term.setdefault((found.result, found.authority), found)
    terms = [found for found in by_term.values() if not _is_only_tested(found)] or by_term.values()
    by_hand = [_with_quantiles(found, ordered) for found in terms]
    pinballs = [found for found in by_hand if found.compares is Compares.QUANTILES]
    others = [found for found in by_hand if found.compares is not Compares.QUANTILES]
    sided = ordered | {identity(found.preds) for found in pinballs}
    return [_with_quantiles(found, sided) for found in known] + others + joined_quantiles(pinballs)
