"""The order of sources: what the step returns, what the user names, the comparison, and else the model's output."""

from dataclasses import replace

from ..compare.choice import choose, prefer
from ..compare.layout import head_columns, main_entry
from ..compare.leaks import leaks_into, may_be_level, may_be_tolerance, takes_in_usual_target
from ..compare.pair import Pair
from ..compare.pieces import is_for_other_examples
from ..compare.plausible import pairs_among
from ..compare.reruns import is_scaled_by_itself, sees_own_target
from ..compare.targets import count_of_counted
from ..compare.unsupported import refuse_matched, refuse_misleading, refuse_unsupported
from ..errors import MASK_LINE, Question, advise, required
from ..follow.scale import output_scale, scale_along
from ..reading import Reading
from ..record.functions import Effect
from ..record.graph import Node, ancestry, before_reshaping, path_between
from ..record.known import LOSSES, Authority, Compares
from .compared import before_masks, before_target, compared_plans, has_scale, own_values_plan
from .output import Output, handed_outputs, named_outputs, plain_output, returned_output, rows_of, shared_base
from .rivals import warnings_of_rivals
from .step import Plan, Step
from .uncompared import uncompared_plan


def _outputs_behind(pair: Pair, step: Step) -> list[Output]:
    """Those of the user's `preds_layer`."""
    outputs = [] if step.hints.preds_layer is None else named_outputs(step.hints.preds_layer, step.recording)
    return [output for output in outputs if shared_base(output.node, pair.scores) is not None]


def _output_for(pair: Pair, step: Step) -> Output | None:
    """The model's own output behind a pair's scores."""
    if step.returned.preds is not None or step.hints.preds_layer is None:
        return returned_output(step) or plain_output(pair.scores.layers, step.recording)
    outputs = _outputs_behind(pair, step)
    return outputs[0] if len(outputs) == 1 and pair.scores.layers <= outputs[0].node.layers else None


def _uses_spread(pair: Pair, step: Step, expected: Reading | None) -> bool:
    """An output that is already what the score takes stays that, since programs feed it to the predictor."""
    spread = pair.comparison.spread
    if spread is None or pair.has_classes or leaks_into(spread, pair):
        return False
    if expected is not None:
        return expected.score == "normalized"
    if not spread.layers or (step.hints.has_score and step.hints.columns != "normalized"):
        return False
    size = pair.scores.shape.numel()
    explicit = [output for output in (returned_output(step), *_outputs_behind(pair, step)) if output]
    handed = [output.node for output in explicit or handed_outputs(pair.scores, step.recording)]
    if not explicit:
        handed = [node for node in handed if scale_along(path_between(node, pair.scores), node).is_unchanged]
    if step.hints.has_score:
        return not any(node.shape[-1] == 2 and bool((node.value[..., 1] > 0).all()) for node in handed)
    return not any(node.shape.numel() == size for node in handed)


def find_pairs(step: Step, expected: Reading | None) -> list[Pair]:
    """The comparisons of predictions with targets, as far as they agree with what the user named."""
    target = step.target(step.hints.target_key)
    named = target if step.returned.target is not None or step.hints.target_key is not None else None
    pairs = pairs_among(step.comparisons, step.hints.task, None if target is None else main_entry(target))
    if step.hints.columns is not None:
        has_quantiles = step.hints.columns == "cqr" and (step.returned.preds is None or expected is not None)
        wanted = [pair for pair in pairs if has_quantiles and pair.columns > 1]
        pairs = wanted or [pair for pair in pairs if _uses_spread(pair, step, expected)]
    output = returned_output(step)
    if output is not None:
        pairs = [pair for pair in pairs if set(pair.scores.head_names) & set(output.node.head_names)]
        pairs = prefer(pairs, lambda pair: bool(pair.scores.layers & output.node.layers))
    elif step.hints.preds_layer is not None:
        pairs = [pair for pair in pairs if _outputs_behind(pair, step)]
    return [pair for pair in pairs if named is None or before_reshaping(named) in ancestry(pair.target)]


def _returned_plan(step: Step, pairs: list[Pair]) -> Plan:
    """Take all rows of what the step returned. A loss on the same head can still say that some do not count."""
    surest = min((pair.authority.value for pair in pairs), default=0)
    pairs = [pair for pair in pairs if pair.authority.value <= max(surest, Authority.METRIC.value)]
    judge = max(pairs, key=lambda pair: pair.count, default=None)
    plan = uncompared_plan(step, judge)
    if judge is None:
        return plan
    plan.ignore_index = judge.comparison.ignore_index if judge.has_classes else None
    target = required(step.target(plan.target_key))
    taken = rows_of(step.output(), target, plan.task, plan.class_dim).target
    is_left_out = taken.isnan() if plan.ignore_index is None else taken == plan.ignore_index
    has_usual_target = judge.entry is main_entry(target) and judge.target_scale.is_unchanged
    if count_of_counted(judge) < (~is_left_out).sum() and step.returned.mask is None:
        cause = "takes all rows that the step returned, but the step's loss leaves some out"
        plan.warnings.append(advise(f"{cause}, so the figures may be wrong", MASK_LINE))
    elif step.returned.target is None and not has_usual_target:
        cause = f"takes the predictions that the step returned and the batch's target, but `{judge.comparison.name}`"
        plan.warnings.append(advise(f"{cause} gets other rows or values, so the figures may be wrong"))
    return plan


def _unlinked_plan(own: Plan, pair: Pair, step: Step) -> Plan:
    """The step returned predictions whose rows cannot be followed into its loss."""
    returned = step.output()
    scale = output_scale(returned, of_classes=pair.has_classes)
    if returned.shape == pair.scores.shape and pair.selects and scale.matches(pair.scale):
        return own
    try:
        return _returned_plan(step, [pair])
    except Question:  # such as logits with an axis of samples, which the step averages for its loss
        return own


def _leaves_out_cells(output: Output | None, pair: Pair) -> bool:
    """Whether the step slices each example's output, as for a horizon. The rest would never have a target."""
    path = [] if output is None or output.source == "step" else path_between(output.node, pair.scores)
    slices = [(op.shape, op.inputs[0].shape) for op in path if op.effect is Effect.SELECTS and not op.selectors]
    return any(part[:1] == whole[:1] and part.numel() < whole.numel() for part, whole in slices)


def _plan_for_pieces(pieces: list[Pair], step: Step, expected: Reading | None) -> Plan:
    pair = pieces[0]
    own = own_values_plan(pieces, step)
    output = _output_for(pair, step)
    has_classes = pair.has_classes
    is_named_without = output is not None and output.source != "model" and not leaks_into(output.node, pair)
    if has_classes and is_named_without and step.returned.preds is not None and leaks_into(pair.scores, pair):
        return replace(uncompared_plan(step, pair), warnings=[])
    # What an earlier batch has settled stays so. It may have seen more of the model, such as what its input was.
    is_settled = not has_classes and expected is not None and own.reading.has_same_scale(expected)
    own = own if is_settled else before_target(own, pair, warns=not is_named_without)
    if own.earlier is not None:
        output = output if is_named_without else plain_output(pair.scores.layers, step.recording)
    elif _uses_spread(pair, step, expected):
        return replace(own, reading=replace(own.reading, score="normalized"))
    elif not is_settled:
        own = before_masks(own, pair)
    if step.hints.is_joint and len(pieces) == 1 and _leaves_out_cells(output, pair):
        return own
    plans = compared_plans(own, pieces, output)
    matching = [plan for plan in plans if expected is not None and plan.reading.has_same_scale(expected)]
    return (matching or plans)[0] if plans else _unlinked_plan(own, pair, step)


def _is_binary_loss(pair: Pair) -> bool:
    """Ordinal and survival models use torch's binary losses too, also on what looks like a one-hot target."""
    is_one_of_several = pair.columns == 2 < head_columns(pair.scores)[0]
    is_binary = pair.columns == 1 or is_one_of_several or pair.comparison.compares is not Compares.CLASSES
    return pair.has_classes and is_binary


def _warnings_of_target(pair: Pair, step: Step, usual: Node | None) -> list[str]:
    cause = f"found that the predictions of `{pair.comparison.name}` depend on the"
    if sees_own_target(pair, step.recording) or is_scaled_by_itself(pair, step.recording):
        return [advise(f"{cause} target, as through a level that includes it, so no coverage holds")]
    if takes_in_usual_target(pair, usual):
        return [advise(f"{cause} batch's usual target, and its sets are for another entry")]
    if usual is None and may_be_level(pair):
        return [advise("takes `a` for the target in `a - output - b`. If it is `b`, set `target_key`")]
    if usual is None and may_be_tolerance(pair, step.comparisons):
        return [advise("takes `b` for the target in `|output - a| - b`. If it is `a`, set `target_key`")]
    return []


def make_plan(step: Step, pairs: list[Pair], expected: Reading | None) -> Plan:
    """The plan for this batch. Among valid readings, one like `expected` is preferred. It asks rather than guess."""
    if step.returned.preds is not None and step.returned.target is not None:
        try:
            return _returned_plan(step, pairs)
        except Question:
            if not pairs:  # otherwise the loss shows what to make of them, such as the mean over an axis of samples
                raise
    usual = step.target(step.hints.target_key)
    sure = [pair for pair in pairs if pair.authority is Authority.LOSS]
    if step.hints.task is None and all(map(_is_binary_loss, sure)):
        losses = sure or prefer(pairs, lambda pair: pair.authority in LOSSES)
        refuse_misleading(step.recording, step.comparisons, [pair.comparison for pair in losses], usual)
    refuse_matched([pair.target for pair in sure or pairs])
    if not sure:
        refuse_unsupported(step.recording)
    if not pairs:
        return uncompared_plan(step)
    if expected is not None and expected.heads:
        pairs = prefer(pairs, lambda pair: pair.scores.head_names == expected.heads)
        alike = prefer(pairs, lambda pair: has_scale(pair, expected.scale))
        pairs = [pair for pair in pairs if pair in alike or is_for_other_examples(pair, alike[0])]
    try:
        pieces = choose(pairs, usual)
    except Question:
        outer = [pair for pair in pairs if pair.authority is Authority.OWN_CLASS]
        if step.returned.mask is not None:  # it says which rows are meant
            return replace(uncompared_plan(step), warnings=[])
        if sure or not outer:
            raise
        pieces = choose(outer, usual)  # what goes on within the class is unclear, and its arguments are not
    plan = _plan_for_pieces(pieces, step, expected)
    plan.warnings = plan.warnings or warnings_of_rivals(pieces, pairs, step.recording, usual)
    # Only the first batch shows what the model was given.
    if expected is None and plan.earlier is None:
        plan.warnings += _warnings_of_target(pieces[0], step, usual)
    return plan
