"""Tells whether `predict_step` returns its predictions on another scale than the sets are on."""

import numpy as np
import torch
from torch import Tensor

from ..follow.scale import Scale
from ..plan.output import are_close, are_close_in_any_order
from ..plan.step import Step
from ..reading import Reading
from ..record.functions import JOINING
from ..record.graph import Node, ancestry, map_nested, reachable
from ..record.operations import with_value
from .candidates import Candidate, scale_of
from .returned_rows import shown_nodes


def _holds(whole: Tensor, part: Tensor) -> bool:
    """As all of it or as a column, such as a mean beside its variance, or the median among quantiles."""
    columns = whole.unbind(-1) if whole.shape else ()
    return any(are_close(values, part) for values in (whole, *columns))


def _is_made_of_mean(node: Node, mean_and_spread: Node) -> bool:
    """Unlike a quantile or a bound, which takes in the spread too and stays on the scale of both."""

    def sources(form: Node) -> list[Node]:
        parents = [parent for parent in form.inputs if parent.layers]
        return parents if len(parents) == 1 or form.made_by in JOINING else []

    forms = [form for form in reachable([node], sources) if with_value(form).kept is not None]
    return any(are_close(form.value, mean_and_spread.value[..., 0]) for form in forms)


def _is_changed_outside(step: Step, known: list[Tensor]) -> bool:
    """Whether it returns arrays of the size of `known` values, and all hold others, as after `inverse_transform`."""
    arrays: list[np.ndarray] = []
    map_nested(step.returned.whole, np.ndarray, arrays.append)
    untraced = [torch.from_numpy(array.astype(np.float32)) for array in arrays if array.dtype.kind == "f"]
    untraced += [node.value for node in shown_nodes(step) if node.is_unseen and node.is_float]
    pairs = [(one, other) for one in untraced for other in known if one.numel() == other.numel()]
    return bool(pairs) and not any(are_close_in_any_order(*pair) for pair in pairs)


def other_returned_scale(
    chosen: Candidate, explicit: Candidate | None, step: Step, calibration: Reading
) -> Scale | None:
    """Sets of labels mean the same on any scale, and samples have no scale of their own."""
    shown = [explicit.node] if explicit else []
    shown += shown_nodes(step) if calibration.probabilities is None else []
    shown = [node for node in shown if node.layers and node.is_float and with_value(node).kept is not None]
    if calibration.score == "normalized":
        shown = [node for node in shown if _is_made_of_mean(node, chosen.node)]
    scales = [scale_of(node, calibration) for node in shown if not any(op.is_random for op in ancestry(node))]
    if not scales:
        return None
    preds = chosen.conversion.apply(chosen.node.value)
    have_left_torch = calibration.probabilities is None and all(node.has_escaped for node in shown)
    if have_left_torch and _is_changed_outside(step, [preds, *(node.value for node in shown)]):
        return Scale(("changed outside torch",))
    is_raw = any(scale.of_all_columns.is_unchanged for scale in scales)
    is_same = any(calibration.scale.matches(one) for scale in scales for one in (scale, scale.of_all_columns))
    is_same |= any(_holds(node.value, preds) or _holds(preds, node.value) for node in shown)
    return None if is_raw or is_same else scales[0]
