"""Plans that take the rows and targets of a comparison.

The values are the model's own output wherever that is a valid reading, since programs feed that to the predictor.
"""

from dataclasses import replace

import torch

from ..compare.earlier import arranged, earlier_forms, rewound
from ..compare.layout import is_binary, main_entry
from ..compare.leaks import free_of_target
from ..compare.pair import Pair
from ..compare.pieces import whole_of
from ..compare.targets import is_not_blanked, targets_of
from ..errors import advise, required
from ..follow.masks import blanked_on_the_way
from ..follow.rows import rearranges, replay
from ..follow.scale import Scale, columns_in_words, output_path, output_scale, scale_along, target_scale
from ..reading import Reading
from ..record.functions import BLANKING, CHANGING, Effect
from ..record.graph import Node, ancestry, has_effect, path_between, reachable
from ..record.known import BY_MODULES, IGNORED_BY_DEFAULT, TORCH_LOSSES, Authority, Compares
from .doubts import warnings_about
from .meetings import meetings_of
from .output import Output, are_probabilities, arrange, column_hint, shared_base, stand_in_for
from .step import Plan, Step


def _has_returned_early(pair: Pair, step: Step) -> bool:
    """Whether a loss or metric class has only tested the batch, as one does if a mask leaves no row."""
    if pair.authority is not Authority.OWN_CLASS or meetings_of(pair.scores, step.recording):
        return False
    return any(node.has_escaped and not node.shape for node in step.recording.made_of_batch)


def _skips_rows(pair: Pair) -> bool:
    if has_effect(ancestry(pair.target), Effect.SELECTS):
        return True
    if pair.comparison.ignore_index == IGNORED_BY_DEFAULT:
        return False
    counted = targets_of(pair)[1]
    if counted is None:
        return False
    return not (pair.layout.is_smoothed and counted.all())  # smoothed labels always come with a mask


def own_values_plan(pieces: list[Pair], step: Step) -> Plan:
    """Take the predictions and targets just as they were compared."""
    pair = pieces[0]
    found = pair.comparison
    pools_columns = not all(piece.scale.matches(pair.scale) for piece in pieces[1:])
    scale = pair.scale.of_all_columns if pools_columns else pair.scale
    if (whole := whole_of(pieces)) is not None:
        scale = output_scale(whole, of_classes=pair.has_classes)
    description = f"the arguments of `{found.name}`"
    reading = Reading("loss", pair.scores.head_names, scale, pair.target_scale)
    reading = replace(reading, skips_rows=_skips_rows(pair), is_judged=not _has_returned_early(pair, step))
    is_within_heads = any(outer.is_layer for head in pair.scores.layers for outer in head.around[-1:])
    has_loss_or_class = any(one.name in TORCH_LOSSES or one.authority in BY_MODULES for one in step.comparisons)
    follows_rows = not has_loss_or_class and any(map(rearranges, output_path(pair.scores)))
    reading = replace(reading, is_within_heads=is_within_heads, follows_rows=follows_rows)
    if pair.has_classes:
        scores = Output(pair.scores, "loss", description)
        reading = replace(reading, probabilities=are_probabilities(scores, pair.as_matrix(pair.scores.value), pair))
    elif pair.columns > 1:
        reading = replace(reading, score="cqr")
    places = [(step.comparisons.index(piece.comparison), piece.layout) for piece in pieces]
    plan = Plan(reading, pair.layout.task, description, warnings_about(pieces, step), places)
    return replace(plan, uses_output=False, pools_columns=pools_columns)


def _class_dim_of(output: Node, base: Node, pair: Pair) -> int | None:
    """Where the output holds the pair's columns, if it holds just those and its rows can be followed."""
    for tried in (column_hint(output), -1, 1):
        try:
            dim = arrange(output.value, pair.columns, tried)[1] or tried  # the shape may allow only the other one
            stand_in = stand_in_for(base, output, pair.columns, dim, of_columns=True)
        except ValueError:
            return None
        columns = replay(base, pair.scores, stand_in, trusting=True)
        if columns is None:
            return None
        if (pair.as_matrix(columns) == torch.arange(pair.columns, device=columns.device)).all():
            if pair.class_dim is None or pair.columns == 1:
                return dim if columns_in_words(output) == columns_in_words(pair.scores) else None
            rows = required(replay(base, pair.scores, stand_in_for(base, output, pair.columns, dim), trusting=True))
            return dim if torch.equal(rows.select(pair.class_dim, 0), rows.select(pair.class_dim, -1)) else None
    return None


def _takes_all_rows(output: Node, base: Node, pair: Pair, class_dim: int) -> bool:
    if any(map(rearranges, path_between(base, pair.comparison.preds))):
        return False
    taken = pair.follow(base, stand_in_for(base, output, pair.columns, class_dim), trusting=True)
    return taken is not None and bool((taken == torch.arange(len(taken), device=taken.device)).all())


def _changes(root: Node, node: Node) -> list[Node]:
    return [op for op in path_between(root, node) if op.effect in CHANGING]


def _are_changed_alike(base: Node, pair: Pair) -> bool:
    """Whether the step does the same to predictions and targets, such as unscaling both or masking both."""
    if pair.entry is None or pair.unchanged_target() is None:
        return False
    scales = []
    operands = []
    for root, node in ((base, pair.scores), (pair.entry, pair.target)):
        path = path_between(root, node)
        scales.append(scale_along(path, root))
        others = [operand for op in _changes(root, node) for operand in op.inputs if operand not in (root, *path)]
        operands.append([main_entry(operand) for operand in others if operand.entries])
    return scales[0].matches(scales[1]) and operands[0] == operands[1]


def _only_masks(root: Node, node: Node) -> bool:
    values = reachable([node], lambda op: [parent for parent in op.inputs if parent.dtype != torch.bool])
    for op in set(_changes(root, node)).intersection(values):  # without those that make the mask
        factors = [one.value for one in op.inputs if one.kept is not None and not one.layers]
        is_mask = op.dtype == torch.bool or (op.made_by == "mul" and any(map(is_binary, factors)))
        if op.made_by not in (*BLANKING, "nan_to_num") and not is_mask:
            return False
    return True


def _unmasked_target(pair: Pair) -> Node:
    """The batch's entry, or else what the step had made of that before it masked it."""
    entry = required(pair.entry)
    changed = [form for form in path_between(entry, pair.target) if form.kept is not None and not is_binary(form.value)]
    return next(form for form in (entry, *changed, pair.target) if _only_masks(form, pair.target))


def _unmasked(pair: Pair) -> Node | None:
    """Where an error masks both sides, the predictions before that. The masks only choose rows."""
    is_of_chances = pair.comparison.is_by_hand and pair.comparison.compares is Compares.VALUES and pair.columns == 1
    if (pair.has_classes and not is_of_chances) or pair.entry is None or is_not_blanked(pair) is None:
        return None
    if pair.unchanged_target() is None:
        return None
    *_, unmasked = (one for one in earlier_forms(pair) if _only_masks(one, pair.scores) and arranged(pair, one))
    return unmasked if _changes(unmasked, pair.scores) else None


def has_scale(pair: Pair, scale: Scale) -> bool:
    """Whether a plan for the pair may have that scale."""
    unmasked = output_scale(_unmasked(pair) or pair.scores, of_classes=pair.has_classes)
    return any(map(scale.matches, (pair.scale, pair.scale.of_all_columns, unmasked, unmasked.of_all_columns)))


def before_masks(own: Plan, pair: Pair) -> Plan:
    unmasked = _unmasked(pair)
    if unmasked is None:
        return own
    target = _unmasked_target(pair)
    scale = output_scale(unmasked, of_classes=pair.has_classes)
    scale = scale.of_all_columns if own.pools_columns else scale
    reading = replace(own.reading, scale=scale, target_scale=target_scale(required(pair.entry), target))
    return replace(own, reading=reading, earlier=unmasked.signature, uses_unchanged_target=target is pair.entry)


def before_target(own: Plan, pair: Pair, *, warns: bool) -> Plan:
    """Predictions that depend on the target cannot be made in deployment, so an earlier tensor stands in."""
    earlier = free_of_target(pair)
    if earlier is None:
        return own
    reading = replace(own.reading, scale=rewound(pair, earlier).scale, probabilities=False)
    if not pair.has_classes:
        reading = replace(reading, target_scale=Scale(), probabilities=None)
    warning = advise(
        f"takes the output of {list(reading.heads)} ({reading.scale}), since the predictions of "
        f"`{pair.comparison.name}` depend on the target, as with a margin. Give the predictor that output"
    )
    own = replace(own, reading=reading, earlier=earlier, uses_unchanged_target=not pair.has_classes)
    return replace(own, warnings=[warning] if warns else [])


def _only_blanks_ignored_rows(base: Node, pair: Pair) -> bool:
    blanked = blanked_on_the_way(base, pair.scores) if _only_masks(base, pair.scores) else None
    if blanked is None:
        return False
    counted = targets_of(pair)[1]
    return counted is not None and not pair.as_matrix(blanked)[counted].any()


def _classification_plans(own: Plan, kept: Plan, output: Output, base: Node, pair: Pair) -> list[Plan]:
    if output.source != "model" or (not pair.selects and _only_blanks_ignored_rows(base, pair)):
        return [kept]
    is_permuted = any(map(rearranges, _changes(base, pair.scores)))
    if pair.selects or is_permuted or not pair.target_scale.is_unchanged:
        return [own, kept]
    warning = advise(
        f"calibrates {output.description}, but the step changes it before `{pair.comparison.name}` ({pair.scale}). The "
        "sets are valid for the unchanged output, so give the predictor that. To calibrate the changed one, say so"
    )
    return [replace(kept, warnings=[warning]), own]


def _regression_plans(own: Plan, kept: Plan, output: Output, base: Node, pair: Pair) -> list[Plan]:
    name = pair.comparison.name
    unchanged = replace(kept, uses_unchanged_target=True, reading=replace(kept.reading, target_scale=Scale()))
    if output_scale(output.node).matches(output_scale(base)) and _are_changed_alike(base, pair):
        warning = advise(
            f"calibrates {output.description} and the batch's target, but the step changes both before `{name}` "
            f"({pair.scale}). The intervals are valid on the unchanged scale, so give the predictor the model's "
            "output. To calibrate on the changed scale, say so"
        )
        is_surprise = output.source == "model" and not _only_masks(base, pair.scores)
        return [replace(unchanged, warnings=[warning]) if is_surprise else unchanged, own]
    if output.source != "step":
        return [own]
    # What the step returned comes first. It is taken to be on the scale of the batch's target.
    change = scale_along(path_between(base, output.node), base)
    back = pair.target_scale.conversion_to(Scale())
    is_undone = pair.target_scale.is_unchanged or (back is not None and not change.steps and back.matches(change))
    can_follow = pair.unchanged_target() is not None
    plan = unchanged if can_follow and not pair.target_scale.is_unchanged else kept
    if is_undone and scale_along(path_between(base, pair.scores), base).is_unchanged:
        return [plan]
    cause = f"takes the predictions that the step returned and the batch's target, but `{name}` compares them"
    return [replace(plan, warnings=[advise(f"{cause} on another scale, so the figures may be wrong")])]


def compared_plans(own: Plan, pieces: list[Pair], output: Output | None) -> list[Plan]:
    """The valid ways to read the pieces, the best first. Empty if the step returned predictions that they never got."""
    pieces = [rewound(piece, own.earlier) for piece in pieces]
    pair = pieces[0]
    bases = [None if output is None else shared_base(output.node, piece.scores) for piece in pieces]
    base = bases[0] if None not in bases else None
    class_dim = None if output is None or base is None else _class_dim_of(output.node, base, pair)
    if output is None or base is None or class_dim is None:
        return [] if output is not None and output.source == "step" else [own]
    has_classes = pair.has_classes
    scale = output_scale(output.node, of_classes=has_classes)
    probabilities = None
    if has_classes:
        matrix = arrange(output.node.value, pair.columns, class_dim)[0].flatten(0, -2)
        probabilities = are_probabilities(output, matrix, pair)
    reading = replace(own.reading, source=output.source, scale=scale, probabilities=probabilities)
    description = f"{output.description}, on the rows of `{pair.comparison.name}`,"
    kept = replace(own, reading=reading, description=description, uses_output=True, tap=output.tap, class_dim=class_dim)
    kept.takes_all_rows = len(pieces) == 1 and _takes_all_rows(output.node, base, pair, class_dim)
    if scale.matches(pair.scale):
        return [kept]
    if has_classes:
        return _classification_plans(own, replace(kept, warnings=[]), output, base, pair)
    return _regression_plans(own, kept, output, base, pair)
