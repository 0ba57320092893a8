"""What may make it wrong to take the rows of a comparison. Each doubt becomes a warning."""

import torch

from ..compare.choice import have_same_places
from ..compare.leaks import is_given_its_target
from ..compare.pair import Pair
from ..compare.targets import blanked_preds, count_of_counted, is_exact, targets_of
from ..errors import MASK_LINE, advise
from ..follow.scale import output_path
from ..record.functions import BLANKING, JOINING, ORDER_TESTS, PLACING, Effect
from ..record.graph import Node, after_reshaping, ancestry, descendants, identity, reachable
from ..record.known import TORCH_LOSSES, Authority
from ..record.operations import is_plain_index
from .meetings import doubt_at_meetings, doubt_of_mask_outside
from .output import are_close
from .step import Step

_OVER_GUESSES = ("min", "amin", "argmin", "logsumexp", "log")


def _may_hide_mask(result: Node | None) -> bool:
    """Whether torch never sums the loss or sorts it first, or Python loops over its examples."""
    if result is None:
        return False
    later = [result, *descendants(result)]
    loops = [node for node in later if node.made_by == "unbind" and node.inputs[0].shape[:1] == result.shape[:1]]
    is_sorted = any(node.made_by in ("sort", "topk") and node.is_in_loss for node in later)
    return bool(loops) or is_sorted or all(node.shape for node in later)


def _fills_rows(node: Node) -> bool:
    """Whether it may bring in constants beside its input's values, as `pad_sequence` or a buffer of zeros does."""
    if node.made_by in JOINING | PLACING | {"masked_scatter"}:
        return any(not (part.layers or part.entries) or part.made_by in BLANKING for part in node.inputs)
    return "pad" in node.made_by


def _may_count_padding(pair: Pair) -> bool:
    """Whether a mask or padding makes predictions equal their targets. That may be meant, as for a closed shop."""
    if pair.has_classes:
        return False
    is_padded = all(any(map(_fills_rows, path)) for path in (output_path(pair.scores), ancestry(pair.target)))
    rows = is_exact(pair) if is_padded else blanked_preds(pair)
    if rows is None:
        return False
    counted = targets_of(pair)[1]
    rows = rows if counted is None else rows & counted
    return bool(rows.any() and is_exact(pair)[rows].all())


def _count_members(pair: Pair, step: Step) -> int:
    """How many parts of one output the step compares with the same targets, as in a loop over an ensemble."""
    found = pair.comparison
    alike = [other for other in step.comparisons if other.signature == found.signature]
    alike = [other for other in alike if other.preds.layers == found.preds.layers and not other.preds.selectors]
    others = [Pair(other, pair.layout) for other in alike if other is not found]
    members = [other.scores for other in others if have_same_places(pair, other)]
    return 1 + len({identity(member) for member in members if not are_close(member.value, pair.scores.value)})


def _judges_guesses_together(pair: Pair) -> bool:
    """Whether a target meets several predictions, of which the loss takes the best or makes a mixture."""
    result = pair.comparison.result
    if result is None or not result.shape or not any(node.made_by in _OVER_GUESSES for node in descendants(result)):
        return False
    is_outer = result.shape.numel() > pair.scores.shape.numel()  # as in the Chamfer distance
    return is_outer or (pair.places is not None and len(pair.places.unique()) < pair.count)


def _picks_an_estimate(pair: Pair) -> bool:
    """Whether the score that a label picks is then compared with another entry, as an action's value is."""
    result = pair.comparison.result
    uses = after_reshaping(result) if result is not None and pair.authority is Authority.GUESS else []
    errors = [use for use in uses if use.made_by in ("sub", *TORCH_LOSSES) and use.shape.numel() <= pair.count]
    return any(error.entries - pair.scores.entries - pair.target.entries for error in errors)


def _is_mined(pair: Pair) -> bool:
    """Whether the model's output decides which targets are compared. A guard against NaN does not count."""
    picked = [node for node in ancestry(pair.target) if node.is_picked_by_model]
    behind = reachable([selector for node in picked for selector in node.selectors], lambda node: node.inputs)
    tests = [op for op in behind if op.layers and op.made_by in (*ORDER_TESTS, "eq", "ne") and op.kept is not None]
    if tests:
        return any(test.value.any() != test.value.all() for test in tests)
    cuts = [op for op in picked if op.effect is Effect.SELECTS and op.shape[:1] < op.inputs[0].shape[:1]]
    return any(all(selector.dtype != torch.bool for selector in cut.selectors) for cut in cuts)


def _is_matched_outside(pair: Pair) -> bool:
    """Whether an index came back after the model's values had left torch, as from a Hungarian matching."""
    path = [*ancestry(pair.target), *output_path(pair.scores)]
    indices = [selector for node in path for selector in node.selectors if selector.is_unseen]
    heads = [head for head in pair.scores.heads if any(not head.history & ~index.history for index in indices)]
    outputs = reachable([head.node for head in heads if head.node], lambda node: node.users)
    return any(node.has_escaped and node.shape for node in outputs)


def _is_mined_outside(pair: Pair) -> bool:
    """Whether rows are left out after their losses went to numpy or Python, as to drop the largest."""
    result = pair.comparison.result
    if result is None or not result.shape:
        return False

    def by_row(node: Node) -> list[Node]:
        return [use for use in node.users if use.shape or use.effect is not Effect.MIXES or not use.is_float]

    forms = reachable([result], by_row)
    operands = [operand for form in forms for operand in form.operands]
    has_come_back = any(operand.is_unseen and not result.history & ~operand.history for operand in operands)
    indexed = [form for form in forms if form.made_by in ("getitem", "setitem") and form.func and not form.selectors]
    has_outside_index = any(form.made_by == "setitem" or not is_plain_index(form.args[1]) for form in indexed)
    may_be_mined = (has_come_back or has_outside_index) and any(form.has_escaped for form in forms)
    return may_be_mined and count_of_counted(pair) < pair.count


def warnings_about(pieces: list[Pair], step: Step) -> list[str]:
    pair = pieces[0]
    found = pair.comparison
    if not pair.scores.layers:
        return [advise(f"takes the predictions of `{found.name}`, but could not trace them to the model")]
    if is_given_its_target(pair, step.recording):
        return [advise(f"found that the model takes the target of `{found.name}` as input, so no coverage holds")]
    if pair.mixes_examples:
        cause = f"found that `{found.name}` gets targets that are made from several examples ({pair.target_scale})"
        return [advise(f"{cause}, so the figures may be wrong")]
    if (members := _count_members(pair, step)) > 1:
        cause = f"takes the first of {members} predictions that `{found.name}` gets for each target"
        return [advise(f"{cause}. The sets may be wrong for the others, and for their average")]
    if _judges_guesses_together(pair):
        cause = f"takes the rows of `{found.name}`, but the step picks or mixes several guesses for each target"
        return [advise(f"{cause}. No coverage holds for the best guess, or for their mixture")]
    if _picks_an_estimate(pair):
        return [advise("takes an index for the label, but the step compares what that picks, as in Q-learning")]
    is_made_up = pair.entry is None and not found.target.is_unseen
    if is_made_up and pair.count > 1 and len(found.target.value.unique()) == 1:
        cause = f"found that the step gives `{found.name}` a constant for a target, as with sampled negatives"
        return [advise(f"{cause}, so the sets say nothing of the batch's targets")]
    if (len(pieces) == 1 and _is_mined(pair)) or _is_matched_outside(pair) or _is_mined_outside(pair):
        cause = f"takes the rows of `{found.name}`, but the model's own output chooses those"
        return [advise(f"{cause}, so no coverage holds for all rows")]
    if _may_count_padding(pair):
        cause = f"counts rows in which a mask or padding makes the predictions of `{found.name}` equal their targets"
        return [advise(f"{cause}. If those are padding, the figures are wrong", MASK_LINE)]
    doubt = doubt_of_mask_outside(found.target, step) if _may_hide_mask(found.result) else None
    if doubt is not None and count_of_counted(pair) == pair.count:
        return [advise(f"takes all rows of `{found.name}`, but the step {doubt}", MASK_LINE)]
    doubt = None
    if found.authority is Authority.OWN_CLASS:
        doubt = doubt_at_meetings(
            found.preds, found.target, step.recording, may_change_output=pair.columns > 1, ignored=found.ignore_index
        )
    cause = f"takes the arguments of `{found.name}`, but that {doubt}, so the figures may be wrong"
    return [] if doubt is None else [advise(cause)]
