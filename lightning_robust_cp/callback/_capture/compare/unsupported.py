"""Refuses, by name, the kinds of model for which no set has a meaning."""

from torch import Tensor

from ..errors import CaptureError
from ..follow.scale import output_scale
from ..record.functions import CHANGING, ORDER_TESTS, Effect
from ..record.graph import (
    Node,
    after_reshaping,
    ancestry,
    before_reshaping,
    descendants,
    has_effect,
    reachable,
    work_around,
)
from ..record.known import Authority, Compares, Comparison
from ..record.recording import Recording
from .layout import decision_behind, head_columns, is_binary, main_entry
from .survival import has_censoring, is_tail

_CRF_NAMES = ("CRF", "ConditionalRandomField")
_OVER_PATHS = ("logsumexp", "max", "amax")
_BOXES = ("boxes", "bboxes", "pred_boxes")
_IN_CDFS = ("sigmoid", "exp", "erf", "erfc", "special_ndtr", "special_log_ndtr")
_ORDINAL = "ordinal thresholds or ranked pairs: their logits are neither those of classes nor of labels"
_SURVIVAL = "survival analysis: a censored time is no target that a set could be seen to cover"
_DETECTION = "object detection: its outputs are not matched one to one with targets"


def _counts_levels(entry: Node, counts: Tensor) -> bool:
    """Whether an entry of the batch rises as the number of ones in each row of the target does."""
    if entry.shape.numel() != len(counts) or len(counts.unique()) < 3:
        return False
    return len((entry.value.flatten().to(counts) - counts).unique()) == 1


def _are_levels(target: Tensor, entries: list[Node], *, is_of_one_label: bool) -> bool:
    """Whether each row is some ones and then zeros, and a label tells how many."""
    rows = target.reshape(-1, target.shape[-1]).float()
    counts = rows.sum(dim=1)
    are_steps = bool((rows.diff() <= 0).all() and (counts > 1).any() and not rows.all())
    return are_steps and (is_of_one_label or any(_counts_levels(one, counts) for one in entries))


def _table_behind(target: Node, width: int, dim: int) -> Tensor | None:
    """The target as it last had `width` columns. The step may since have taken one of them, or flattened them."""
    forms = reachable([target], lambda form: [] if form.effect in CHANGING else form.inputs)
    tables = [form.value for form in forms if form.kept is not None and is_binary(form.value)]
    tables = [one.movedim(dim, -1) if one.ndim > 2 and one.shape[dim] == width else one for one in tables]
    return next((table for table in tables[::-1] if table.shape[-1:] == (width,)), None)


def _is_ordinal(found: Comparison, labels: Node | None, entries: list[Node]) -> bool:
    """Whether each column is compared with "is the label above this class?". In CORAL, they share one logit."""
    if found.compares is Compares.QUANTILES or found.target.layers or not is_binary(found.target.value):
        return False
    decision = decision_behind(found.preds)
    scores = found.preds if decision is None else decision.inputs[0]
    if found.compares is Compares.UNKNOWN and found.target.shape.numel() < scores.shape.numel():
        return False  # labels, which happen to be 0 and 1
    entry, target = main_entry(found.target) or labels, found.target.value
    width, dim = head_columns(found.preds)
    sizes = [head.node.shape.numel() for head in found.preds.layers if head.node]
    if width == 1 and found.preds.shape[1:] == (len(found.preds.head_names),):  # each column has a head of its own
        width, sizes = found.preds.shape[1], [found.preds.shape.numel()]
    has_one_label = entry is not None and width * entry.shape.numel() in sizes
    if found.compares is Compares.CLASSES:  # each level may have a softmax of its own
        if found.is_by_hand and target.ndim == 2 and target.shape == found.preds.shape:
            return any(_are_levels(half, entries, is_of_one_label=False) for half in (target, target == 0))
        is_two_way = width > 2 and found.preds.shape.numel() == 2 * target.numel()
        table = _table_behind(found.target, width // 2, dim) if is_two_way else None
        return table is not None and _are_levels(table, entries, is_of_one_label=has_one_label)
    shares_logit = width == 1 and len(found.preds.shape) > 1 and found.preds.shape[:-1].numel() in sizes
    shares_logit = shares_logit and sum(sizes) != found.preds.shape.numel()  # a loop may give each column its own
    width = found.preds.shape[-1] if shares_logit else width
    if width == 1:
        return False
    behind = ancestry(found.target)
    tests = [node for node in behind if node.made_by in ORDER_TESTS and entry in node.entries]
    is_one_hot = any(node.made_by == "one_hot" for node in behind)  # a test then only finds padding
    if entry is not None and has_one_label and tests and not is_one_hot:
        return found.target.shape.numel() != entry.shape.numel() or not entry.is_float
    table = _table_behind(found.target, width, dim)
    if table is None or (has_one_label and entry is not None and table.numel() == entry.shape.numel()):
        return False  # the labels themselves, in a batch that is as long as the head is wide
    # The levels may rise instead. So do those of the earth mover's distance, whose logits are those of classes.
    orders = [table] if "softmax" in output_scale(found.preds).all_steps else [table, table.flip(-1)]
    return any(_are_levels(order, entries, is_of_one_label=has_one_label or shares_logit) for order in orders)


def _counts_thresholds(meeting: Node) -> bool:
    """As in `(logits > 0).sum(1) == labels`."""
    model, batch = sorted(meeting.operands, key=lambda side: not side.layers)[:2]
    total = before_reshaping(model)
    is_count = total.made_by == "sum" and before_reshaping(total.inputs[0]).made_by in ORDER_TESTS
    return is_count and total.shape == batch.shape and any(entry.shape == batch.shape for entry in batch.entries)


def _has_cut_points(recording: Recording, labels: Node | None, work: set[Node]) -> bool:
    """As in a cumulative link: one output for each label is set against thresholds, and goes into a CDF."""
    if labels is None or labels.is_float or is_binary(labels.value):
        return False
    count = labels.shape.numel()
    outputs = [head.node for head in recording.heads if head.node and head.node.shape.numel() == count]
    for node in work.intersection(reachable(outputs, lambda node: node.users)):
        is_looked_up = any(op.made_by == "lookup" and labels in op.entries for op in node.inputs)
        if node.made_by in ("add", "sub", "rsub") and (is_looked_up or node.shape.numel() > count):
            if any(later.made_by in _IN_CDFS for later in descendants(node)):
                return True
    return False


def _is_shifted(labels: Node) -> bool:
    """As `labels[:, 1:]` are, or those of one step."""
    return labels.effect is Effect.SELECTS and not labels.selectors


def _has_transitions(head: Node, recording: Recording) -> bool:
    """Whether a weight for each pair of the head's columns is summed over paths, or looked up along the labels."""
    width = head.shape[-1:].numel()
    squares = [(size, size) for size in range(width, width + 3) if width > 1]  # a start and a stop may be tags too

    def takes_square(node: Node) -> bool:
        return any(one.shape[-2:] in squares for part in node.operands if part.is_weight for one in ancestry(part))

    sums = [node for node in descendants(head) if node.made_by == "add"]
    resized = [node for node in sums if node.shape.numel() != head.shape.numel()]
    later = reachable(filter(takes_square, resized), lambda node: node.users)
    lookups = [node for node in recording.made_of_batch if node.made_by in ("lookup", "one_hot")]
    by_pairs = [node for node in lookups if node.serial > head.serial and any(map(_is_shifted, ancestry(node)))]
    products = [call.product for call in recording.calls if call.product is not None and call.is_fed_back]
    of_chances = [node for node in products if any(part.is_weight and part.made_by == "exp" for part in node.inputs)]
    is_summed = any(node.made_by in _OVER_PATHS for node in later)
    return is_summed or any(map(takes_square, by_pairs + of_chances)) or _sums_over_paths(sums, width)


def _sums_over_paths(sums: list[Node], width: int) -> bool:
    """Whether one sum or maximum over pairs of tags feeds another, whatever gives the scores of those pairs."""
    squares = [(size, size) for size in (width, width**0.5) if width > 1]
    pairs = [node for node in sums if node.shape[-2:] in squares]
    uses = [use for node in pairs for use in after_reshaping(node) if use.shape.numel() == node.shape[:-1].numel()]
    steps = [use for use in uses if use.made_by in _OVER_PATHS]
    later = reachable([use for step in steps for use in step.users], lambda node: node.users)
    return not set(steps).isdisjoint(later)


def _compares_boxes(node: Node) -> bool:
    """Whether it suppresses boxes that overlap, or takes the width of an overlap or a hull from its two edges."""
    edges = {edge.made_by[:3] for edge in map(before_reshaping, node.inputs) if len(edge.inputs) == 2}
    return node.made_by == "nms" or (node.made_by == "sub" and node.is_float and edges == {"min", "max"})


def _is_detection(recording: Recording) -> bool:
    """Whether the step compares boxes, and the model gives several guesses for each example."""
    outputs = [head.node for head in recording.heads if head.node and len(head.node.shape) > 2]
    work = reachable([*outputs, *recording.entries], lambda node: node.users)
    return bool(outputs) and any(map(_compares_boxes, work))


def _refusal(kind: str) -> CaptureError:
    return CaptureError(f"RobustConformalCallback does not support {kind}. Remove the callback.")


def refuse_misleading(
    recording: Recording,
    comparisons: list[Comparison],
    readable: list[Comparison],
    labels: Node | None,
) -> None:
    """Raise for the kinds whose loss looks like one that can be read. `labels` is the usual target."""
    work = recording.made_of_heads
    if any(found.is_in_loss for found in readable):  # what stands beside that loss shows nothing
        work = {node for node in work if node.is_in_loss}
        comparisons, readable = ([one for one in some if one.is_in_loss] for some in (comparisons, readable))
    sure = [found.result for found in readable if found.authority is Authority.LOSS and found.result]
    if sure:  # and a further term changes nothing in what torch's own loss compares
        work &= {node for loss in sure for node in work_around(loss)}
    errors = [found for found in readable if found.compares is Compares.VALUES]
    is_regression = any(not has_effect(ancestry(found.target), *CHANGING) for found in errors)  # of unchanged targets
    is_ordinal = any(_is_ordinal(found, labels, recording.entries) for found in readable or comparisons)
    if is_ordinal or (not is_regression and _has_cut_points(recording, labels, work)):
        raise _refusal(_ORDINAL)
    if any(map(is_tail, comparisons)) or has_censoring(recording, readable, labels, work):
        raise _refusal(_SURVIVAL)


def refuse_matched(targets: list[Node]) -> None:
    """Raise if each of the compared targets is chosen by the overlap of boxes, as for a detector's anchors."""
    choices = [[selector for node in ancestry(target) for selector in node.selectors] for target in targets]
    works = [reachable(selectors, lambda node: node.operands) for selectors in choices]
    if works and all(any(map(_compares_boxes, work)) for work in works):
        raise _refusal(_DETECTION)


def refuse_unsupported(recording: Recording, *, is_lost: bool = False) -> None:
    """Raise for the other kinds. `is_lost` says that no reading was found, so that weaker signs count too."""
    if any(found.compares is Compares.SEQUENCES for found in recording.comparisons):
        raise _refusal("CTC: its frames are not aligned with the labels")
    names = [type(call.module).__name__ for call in recording.calls]
    has_transitions = any(_has_transitions(head.node, recording) for head in recording.heads if head.node)
    if has_transitions or any(word in name for name in names for word in _CRF_NAMES):
        raise _refusal("a CRF: the scores of one token do not say how likely its tags are")
    keys = [keys for call in recording.calls if not call.around for keys in call.outputs]
    keys += [entry.keys for entry in recording.entries if is_lost and entry.keys]
    if any(key in _BOXES for path in keys for key in path) or (is_lost and _is_detection(recording)):
        raise _refusal(_DETECTION)
    if is_lost and any(word in str(key).lower() for path in keys for key in path for word in ("censor", "duration")):
        raise _refusal(_SURVIVAL)
    if is_lost and any(map(_counts_thresholds, recording.meetings)):
        raise _refusal(_ORDINAL)
