"""Finds out whether the target went into the predictions, which then cannot be made in deployment."""

import torch

from ..errors import ask, required
from ..follow.scale import scale_along
from ..record.functions import CHANGING, JOINING, Effect
from ..record.graph import Node, after_reshaping, ancestry, before_reshaping, descendants, path_between, reachable
from ..record.known import Compares, Comparison
from ..record.recording import Recording
from .earlier import arranged, earlier_forms, rewound
from .layout import is_outer, main_entry
from .pair import Pair
from .reruns import all_sources, follows_swapped_targets
from .targets import is_not_blanked
from .trial import weighed_by

_ERRORS = (Compares.VALUES, Compares.QUANTILES)
_RULED_OUT = -1e3  # a logit this low masks its class
_NORMAL_NOISE = ("randn", "randn_like", "normal")
_LISTING_CLASSES = ("unique", "bincount", "isin")


def _value_sources(node: Node) -> list[Node]:
    """Its inputs, also within a user's own layer. Booleans are left out, since a mask is no leak."""
    parents = node.operands if node.views else node.inputs
    return [parent for parent in parents if parent.dtype != torch.bool] if node.inner is None else [node.inner]


def _tested_class(node: Node, labels: set[Node]) -> object:
    """The `k`, if it is made of `labels == k` alone."""
    while node.made_by != "eq" and len(node.inputs) == 1:
        node = node.inputs[0]
    others = [part for part in node.arguments if part not in labels] if node.made_by == "eq" else []
    return others[0] if len(others) == 1 else None


def _singles_out_class(preds: Node, entry: Node) -> bool:
    """Whether labels index the logits, or are spread over the classes, also by way of numpy or Python."""
    labels = {entry}
    tested: set[object] = set()  # one class may be padding. Several come from a loop over all
    for node in reachable([preds], all_sources):
        is_wider = node.shape.numel() > entry.shape.numel()
        may_take_labels = node.escaped & entry.history and not (node.selectors and isinstance(node.args[1], Node))
        if may_take_labels and is_wider and node.shape.numel() == preds.shape.numel():
            return True
        for parent in labels.intersection(node.inputs + node.selectors):
            is_spread = node.effect is Effect.CHANGES and not node.layers and is_outer(node)
            if is_spread or node.made_by == "one_hot" or (node.layers and not parent.is_float):
                return True
            if node.dtype != torch.bool and node.effect is not Effect.MIXES:
                labels.add(node)
        if node.layers and node.effect is Effect.CHANGES:
            tested.update(_tested_class(operand, labels) for operand in node.operands)
    return len(tested - {None}) > 1


def _splices_rows(preds: Node, behind: list[Node]) -> bool:
    """Whether the scores of single examples are cut at different classes, and joined again."""
    joins = [node for node in behind if node.made_by in JOINING and node.shape[-1:].numel() == node.shape.numel()]
    joins = [node for node in joins if node.shape[-1:] == preds.shape[-1:] and all(one.layers for one in node.inputs)]
    return len({node.inputs[0].shape for node in joins}) > 1


def _goes_by_classes(node: Node, labels: Node) -> bool:
    """Whether it pools the outputs that have one label, as for a prototype, or picks the classes of this batch."""
    is_over_examples = node.effect is Effect.MIXES and node.is_along_first_dim
    picks = [parent.args[1] for parent in node.inputs if is_over_examples and parent.made_by == "getitem"]
    if any(isinstance(pick, Node) and labels in ancestry(pick) for pick in picks):
        return True
    paths = [path_between(labels, one) for one in node.selectors if one.shape.numel() < labels.shape.numel()]
    return any(op.made_by in _LISTING_CLASSES and op.shape != labels.shape for path in paths for op in path)


def _chooses_among_outputs(node: Node, target: Node, source: Node) -> bool:
    """As in taking the best guess, or the residual of the true bin. A choice of rows applies to the target too."""
    is_branch = node.made_by == "where" and len({parent for parent in node.inputs if parent.layers}) == 2
    choices = [one for one in node.selectors if is_branch or (one.layers and not target.is_picked_by_model)]
    is_pick = node.effect is Effect.SELECTS and bool(node.layers) and node.shape.numel() < node.inputs[0].shape.numel()
    if is_pick and not any(op.selectors for op in path_between(source, target)):
        choices += [one for one in node.selectors if one.dtype != torch.bool]
    return any(source in ancestry(choice) for choice in choices)


def _is_weighed_by_test(preds: Node, target: Node) -> bool:
    """Whether a test of the target does more than mask the predictions, as in `output * where(target > 0, 3, 1)`."""
    outputs = [head.node for head in preds.heads if head.node is not None]
    tests = {node for node in descendants(target) if node.dtype == torch.bool and not node.layers}
    tests.intersection_update(reachable([preds], lambda node: node.operands))
    return any(weighed_by(test, output, {preds}) for test in tests for output in outputs)


def _withheld_target(target: Node, preds: Node, *, has_classes: bool) -> Node | None:
    """The target's entry of the batch, or the part that is cut from that. None if deployment will have it too."""
    entry = main_entry(target)
    # A window, or a picture to which noise is added, is the model's input too.
    if entry is None or (not has_classes and any(call.history & entry.history for call in preds.layers)):
        return None
    cuts = [node for node in path_between(entry, target) if node.effect is Effect.SELECTS and not node.selectors]
    return cuts[-1] if cuts else entry


def depends_on_target(preds: Node, target: Node, *, has_classes: bool) -> bool:
    """As with ArcFace's margin, or a regression that is scaled to its target's median."""
    source = _withheld_target(target, preds, has_classes=has_classes)
    if source is None:
        return False
    behind = reachable([preds], _value_sources)
    forms = {source, *path_between(source, target)}
    if not forms.isdisjoint(behind) or any(_chooses_among_outputs(node, target, source) for node in behind):
        return True
    if not has_classes:
        return _is_weighed_by_test(preds, source)
    if _singles_out_class(preds, required(main_entry(target))) or _splices_rows(preds, behind):
        return True
    return any(_goes_by_classes(node, source) for node in behind if node.layers)


def _samples_from_posterior(entry: Node, recording: Recording) -> bool:
    """Whether a layer reads noise that was shifted or scaled by what earlier layers made of the entry."""
    behind = reachable([call.input for call in recording.calls if call.input], lambda node: node.inputs)
    latents = [node for node in behind if node.effect in CHANGING and entry in node.given_entries]
    return any(before_reshaping(part).made_by in _NORMAL_NOISE for node in latents for part in (node, *node.inputs))


def is_given_its_target(pair: Pair, recording: Recording) -> bool:
    """Whether layers take each example's one target, or encode the target for a conditional VAE.

    Teacher forcing is no leak. Nor is it one to reconstruct the model's first input.
    """
    entry = pair.entry
    if entry is None or entry not in pair.given_entries:
        return False
    if entry.shape[1:].numel() == 1 and not pair.selects and not pair.target_scale.steps:
        return True
    is_first = all(entry.serial <= other.serial for other in pair.given_entries)
    return not is_first and _samples_from_posterior(entry, recording)


def takes_in_usual_target(pair: Pair, usual: Node | None) -> bool:
    """As in `target / output / scale - 1`. If the model is given either entry, the other is a window's level."""
    if usual is None or pair.entry in (None, usual) or not usual.is_float or usual not in pair.scores.entries:
        return False
    return not any(call.history & (usual.history | pair.target.history) for call in pair.scores.layers)


def may_be_level(pair: Pair) -> bool:
    """Whether its target may be none, since `base - output - target` looks like `target - output - level`."""
    meeting = pair.comparison.result
    if meeting is None or meeting.made_by != "sub" or meeting.inputs[0].layers:
        return False
    levels = {entry for use in after_reshaping(meeting) if use.made_by == "sub" for entry in use.inputs[-1].entries}
    return bool(levels & pair.scores.entries - pair.given_entries - {pair.entry})


def may_be_tolerance(pair: Pair, comparisons: list[Comparison]) -> bool:
    """Whether its predictions are the size of an error, since `|output - target| - tolerance` looks like one too."""
    if pair.has_classes or not pair.comparison.is_by_hand:
        return False
    behind = set(ancestry(pair.scores))
    errors = [found for found in comparisons if found.is_by_hand and found.compares in _ERRORS]
    errors = [found for found in errors if main_entry(found.target) not in (None, pair.entry, *pair.given_entries)]
    paths = [path_between(found.result, pair.scores) for found in errors if found.result in behind]
    return any(scale_along(path).steps for path in paths)


def leaks_into(preds: Node, pair: Pair) -> bool:
    """The graph shows the usual ways even in a batch of one. A trial shows the others."""
    if depends_on_target(preds, pair.target, has_classes=pair.has_classes):
        return True
    source = _withheld_target(pair.target, preds, has_classes=pair.has_classes)
    return source is not None and follows_swapped_targets(preds, source, pair)


def _can_stand_in(node: Node, pair: Pair) -> bool:
    """For classes it must be the head's output, and rank them alike."""
    twin = None if pair.is_decided else arranged(pair, node)
    if twin is None or leaks_into(twin, pair):
        return False
    if not pair.has_classes:
        return True
    if node.made_by or node.inner or len(pair.scores.layers) > 1:
        return False
    both = [side.value.float().where(pair.scores.value > _RULED_OUT, torch.nan) for side in (twin, pair.scores)]
    first, second = (values - values.nanmean(dim=-1, keepdim=True) for values in both)
    return bool((first * second).nansum() > 0)


def free_of_target(pair: Pair) -> int | None:
    """The signature of the last tensor before the target went into the predictions. None if it never did."""
    if not leaks_into(pair.scores, pair):
        return None
    free = next((node for node in earlier_forms(pair) if _can_stand_in(node, pair)), None)
    if free is None:
        raise ask(
            f"found that the predictions of `{pair.comparison.name}` depend on the target, as with a margin, so they "
            "cannot be made in deployment. It needs them as they are without the target"
        )
    counted = is_not_blanked(pair)
    if counted is None:
        return free.signature
    is_same = pair.as_matrix(rewound(pair, free.signature).scores.value == pair.scores.value)
    return None if is_same[counted].all() else free.signature  # it only fills masked rows
