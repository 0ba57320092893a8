"""Tells which comparisons are of predictions with their targets, and are no mere weights or side terms."""

from dataclasses import replace

import torch

from lightning_robust_cp._tasks import CLASSIFICATION, MULTILABEL
from lightning_robust_cp._tasks.base import Task
from ..errors import required
from ..follow.scale import columns_in_words, output_path, scale_along
from ..record.functions import CHANGING, LOGARITHMS, Effect
from ..record.graph import Node, ancestry, has_effect, last_shared, path_between
from ..record.known import LOSSES, Authority, Compares, Comparison
from .layout import Layout, before_changes, find_layout, is_binary, merges_targets
from .pair import Pair
from .targets import targets_of


def _pair_of(found: Comparison, task: Task | None) -> Pair | None:
    layout = find_layout(found, task)
    if layout is None:
        return None
    is_cell_by_cell = found.preds.is_float and found.preds.shape.numel() == found.target.shape.numel()
    if task == MULTILABEL.cells and layout.has_classes and is_cell_by_cell:
        # A binary mask, or labels of which each row happens to have one.
        layout = Layout(task, None, is_smoothed_binary=layout.is_smoothed_binary)
    if task is not None and layout.task not in (None, task):
        return None
    pair = Pair(found, replace(layout, task=layout.task or task))
    return None if pair.is_decided and pair.decided_rows is None else pair


def _is_binary_by_hand(pair: Pair) -> bool:
    is_binary_term = pair.comparison.compares in (Compares.LOGITS, Compares.PROBABILITIES)
    return is_binary_term and pair.comparison.is_by_hand and pair.columns == 1


def has_swapped_labels(pair: Pair) -> bool:
    """Of two classes, as a term for the wrong one seems to have."""
    has_two_classes = pair.has_classes and pair.columns == 2
    labels = before_changes(pair.target) if has_two_classes and not pair.is_decided else None
    if labels is None:
        return False
    labels = pair.as_matrix(labels.reshape(pair.scores.shape)) if pair.layout.is_one_hot else labels.reshape(-1, 1)
    return bool((labels == 1 - targets_of(pair)[0][:, None]).all())


def _may_be_misses(pair: Pair) -> bool:
    """Only a logarithm shows that the step has swapped the labels."""
    if not has_swapped_labels(pair):
        return False
    work = ancestry(pair.comparison.result or pair.comparison.preds)
    return not any("log" in node.made_by and node.layers for node in work)


def _is_of_statistics(pair: Pair) -> bool:
    """Whether it compares a total over the batch, or what one filter makes of both sides, as SSIM's local means."""
    mixtures = {node.made_by for node in ancestry(pair.target) if node.effect is Effect.MIXES}
    if pair.entry is None or not mixtures or pair.places is not None:
        return False
    if pair.count == 1 and mixtures & {"mean", "sum", "std"}:
        return True
    return not pair.has_classes and not mixtures.isdisjoint(pair.scale.steps)


def _has_counts(pair: Pair) -> bool:
    """A binomial or negative binomial likelihood has the terms of a binary one."""
    if not _is_binary_by_hand(pair):
        return False
    target, counted = targets_of(pair)
    return not is_binary((target if counted is None else target[counted]).nan_to_num())


def _is_plausible(pair: Pair, usual_target: Node | None) -> bool:
    found = pair.comparison
    if not found.is_by_hand:
        return True
    is_constant = not found.target.history  # no value of the batch had a say in it, even by way of numpy
    if _is_of_statistics(pair) or (is_constant and usual_target is not None) or _may_be_misses(pair):
        return False
    is_backed = pair.has_target(usual_target) or pair.layout.is_one_hot or found.class_dim is not None
    return (is_backed or found.authority is not Authority.GUESS) and not _has_counts(pair)


def _ends_in_level(earlier: Pair, later: Pair) -> bool:
    """As `target - output - level` does. In `noisy - output - clean`, the first is what the model was given."""
    first, second = earlier.comparison.result, later.comparison.result
    if not (first and second and first.made_by == second.made_by == "sub"):
        return False
    is_given = earlier.entry in earlier.given_entries and earlier.entry is not later.entry
    is_linear = not scale_along(path_between(first, second.inputs[0]), first).steps
    return not first.inputs[0].layers and bool(second.inputs[0].layers) and is_linear and not is_given


def _are_side_by_side(earlier: Pair, later: Pair) -> bool:
    """In a loop that writes each error into the output, the next part only seems to be made of that error."""
    if not earlier.shares_ends_with(later) or earlier.places_in_head is None or later.places_in_head is None:
        return False
    return not torch.isin(earlier.places_in_head, later.places_in_head).any()


def _makes_logits(earlier: Pair, later: Pair) -> bool:
    """As an offset does, or a distance to something in the batch."""
    is_entropy = later.comparison.compares in (Compares.CLASSES, Compares.LOGITS, Compares.PROBABILITIES)
    return is_entropy and not earlier.has_classes and earlier.comparison.result in ancestry(later.scores)


def _takes_log_loss(earlier: Pair, later: Pair) -> bool:
    """As where each row's cross-entropy is set against that of a reference model."""
    has_logarithm = any("log" in node.made_by or node.made_by in LOGARITHMS for node in output_path(later.scores))
    return earlier.has_classes and earlier.authority is Authority.OWN_LOSS and has_logarithm


def _loser(earlier: Pair, later: Pair, usual_target: Node | None) -> Pair:
    """Of two pairs in a chain, either the first helps to make the predictions, or the second weighs the loss."""
    is_guess = earlier.authority is Authority.GUESS and later.authority is not Authority.GUESS
    if is_guess or not (later.comparison.is_by_hand or later.authority is Authority.OWN_CLASS):
        return earlier
    are_binary = _is_binary_by_hand(earlier) and _is_binary_by_hand(later)
    if are_binary and earlier.authority is not Authority.GUESS and earlier.scores.signature == later.scores.signature:
        return later  # it only weighs or sums the first
    # No weight passes for a binary loss. The mask of another target's loss may, beside a penalty of opposite slope.
    may_be_mask = later.entry is not earlier.entry and not _is_binary_by_hand(earlier)
    is_sure = later.authority is not Authority.GUESS
    if is_sure and ((_is_binary_by_hand(later) and not may_be_mask) or _makes_logits(earlier, later)):
        return earlier
    both = earlier, later
    ranks = [(pair.has_target(usual_target), bool(pair.entry), pair.count > 1) for pair in both]
    if ranks[0] != ranks[1]:
        return earlier if ranks[0] < ranks[1] else later
    return later if later.has_classes or _takes_log_loss(earlier, later) or _ends_in_level(earlier, later) else earlier


def _is_distillation(pair: Pair, main: Pair) -> bool:
    """Whether it matches the logits of the `main` pair with a teacher's that the batch holds."""
    is_of_values = not pair.has_classes and pair.scores.shape[1:].numel() > 1
    return is_of_values and main.has_classes


def _derives_target(pair: Pair, main: Pair) -> bool:
    """Whether it makes another quantity of the `main` pair's target, such as a total, a sign or a coarser class."""
    (values, counted), unchanged = targets_of(pair), pair.unchanged_target()
    is_only_masked = counted is not None and unchanged is not None and (values == unchanged)[counted].all()
    if is_only_masked and pair.columns == main.columns:  # a coarser class may have the number of a fine one
        return False
    targets = pair.target, main.target
    root = last_shared(required(pair.entry), targets)
    is_changed, is_main_changed = (has_effect(path_between(root, target), *CHANGING) for target in targets)
    is_merged, is_main_merged = (merges_targets(root, target) for target in targets)
    if pair.layout.task == main.layout.task == CLASSIFICATION:
        is_pooled = is_merged and pair.count < main.count and pair.scale.steps != main.scale.steps
        is_outline = is_merged and pair.count == main.count and not is_main_merged
        return is_changed and (is_pooled or is_outline or max(pair.columns, 2) < main.columns)
    is_other_task = pair.layout.task != main.layout.task and not is_main_changed
    return is_changed and (is_other_task or (is_merged and not is_main_merged))


def _is_side_term(pair: Pair, main: Pair, usual_target: Node | None) -> bool:
    """Whether it is about something else than the target that the `main` pair compares the same output with."""
    if main.entry is None or pair.scores.layers != main.scores.layers or main.authority is Authority.GUESS:
        return False
    if pair.entry is None:
        return not pair.target.history
    if pair.entry is not main.entry and _is_distillation(pair, main):
        return not pair.has_target(usual_target)
    further_steps = len(pair.scale.steps) - len(main.scale.steps)
    if further_steps < 0 or columns_in_words(main.scores) not in (None, columns_in_words(pair.scores)):
        return False
    if pair.entry is not main.entry:  # the batch may hold a regression's target on two scales
        return main.has_target(usual_target) and (main.has_classes or main.scale.matches(pair.scale))
    is_only_statistic = not main.comparison.is_in_loss and main.authority is not Authority.OWN_CLASS
    if is_only_statistic and pair.comparison.is_in_loss:
        return False
    is_outranked = pair.authority is Authority.LOSS and main.authority not in LOSSES
    return (further_steps > 0 or not is_outranked) and _derives_target(pair, main)


def pairs_among(comparisons: list[Comparison], task: Task | None, usual_target: Node | None) -> list[Pair]:
    """Those that compare predictions with targets of the `task`, if one is given."""
    pairs = [pair for found in comparisons if (pair := _pair_of(found, task)) and _is_plausible(pair, usual_target)]
    own = [pair for pair in pairs if pair.comparison.is_by_hand or pair.authority is Authority.OWN_LOSS]
    losers = set()
    for later in pairs if own else ():
        behind = set(ancestry(later.comparison.result or later.comparison.preds))
        for earlier in own:
            if earlier.comparison.result in behind and earlier is not later and not _are_side_by_side(earlier, later):
                losers.add(_loser(earlier, later, usual_target))
    pairs = [pair for pair in pairs if pair not in losers]
    kinds = {(pair.comparison.signature, pair.scores.layers): pair for pair in pairs}.values()  # a loop repeats one
    return [pair for pair in pairs if not any(_is_side_term(pair, main, usual_target) for main in kinds)]
