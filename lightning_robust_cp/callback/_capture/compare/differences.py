"""Reads errors that were written by hand: squared, absolute, relative and pinball ones, and deviances."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..errors import required
from ..record.functions import CHANGING, LINKS, MULTIPLYING, ORDER_TESTS, Effect, names_in
from ..record.graph import (
    Node,
    after_reshaping,
    ancestry,
    before_reshaping,
    descendants,
    identity,
    path_between,
    reachable,
)
from ..record.known import Compares, Comparison
from ..record.operations import apply, with_value
from .trial import error_term

Verdicts = dict[Hashable, Any]  # for each term that has been tried, what was found, or None

_HINGES = ORDER_TESTS | names_in(
    "max maximum amax min minimum fmax relu leaky_relu clamp softplus logsigmoid sign heaviside"
)
_FACTORS = ("mul", "div", "neg", "where", "masked_fill", "nan_to_num", "setitem")


def _next_sum(error: Node) -> Node | None:
    """The sum or difference that it goes into, if all else that the step does with it is beside the loss."""
    uses = after_reshaping(error)
    uses = [use for use in uses if use.is_in_loss] or [use for use in uses if use.is_float and use.shape]
    return uses[0] if len(uses) == 1 and uses[0].made_by in ("add", "sub") and not uses[0].kwargs else None


def _with_later_levels(meeting: Node, model: Node) -> tuple[Node, Node, list[Node]]:
    """The whole prediction, its error and its levels, where the step goes on as in `target - output - level`."""
    error = meeting
    levels: list[Node] = []
    is_model_first = meeting.inputs[0] is model
    while meeting.made_by in ("sub", "rsub") and (user := _next_sum(error)):
        form, level = user.inputs[0], user.inputs[-1]
        form, level = (form, level) if before_reshaping(form) is error else (level, form)
        # It comes from the batch or from another head. One that comes from both is an error too.
        if level is form or bool(level.layers) == bool(level.entries) or with_value(level).kept is None:
            break
        if form.shape != error.shape:
            model = apply(Tensor.reshape, apply(Tensor.expand, model, error.shape), form.shape)
        error = user
        levels.append(level)
        model = apply(torch.add if (error.made_by == "add") == is_model_first else torch.sub, model, level)
        is_model_first ^= error.made_by == "sub" and error.inputs[0] is level
    return model, error, levels


def _is_pinball(error: Node) -> bool:
    """Whether the step treats the two signs of a difference, or of a ratio less 1, apart."""

    def carrying(node: Node) -> list[Node]:
        return [user for user in node.users if user.made_by in _FACTORS or user.effect not in CHANGING]

    starts = [user for user in error.users if "sub" in user.made_by] if error.made_by == "div" else [error]
    names = {user.made_by for node in reachable(starts, carrying) for user in node.users}
    is_tilted = "abs" in names and not names.isdisjoint(("add", "sub"))  # as in `error.abs() + slope * error`
    return is_tilted or not names.isdisjoint(_HINGES)


def _forms(side: Node) -> list[Node]:
    """One side of a meeting, and what that was made from, value by value, as the rate is behind its logarithm."""

    def made_from(form: Node) -> list[Node]:
        changed = before_reshaping(form)
        parents = [parent for parent in changed.inputs if parent.layers or parent.entries]
        is_pointwise = changed.effect is Effect.CHANGES and changed.dtype != torch.bool  # a mask is no form
        is_of_model = all(parent.layers for parent in parents)  # as a mean and a dispersion are
        is_form = is_pointwise and (is_of_model or len(parents) == 1)
        return [parent for parent in parents if is_form and parent.shape == side.shape]

    forms = reachable([side], made_from)[::-1]
    # Behind a product with weights, the earliest come first, since a weight may be made of the target.
    behind = ancestry(forms[-1])[:-1] if before_reshaping(forms[-1]).made_by == "mul" else []
    return forms + [one for one in behind if one.shape == side.shape and one.is_of_batch == side.is_of_batch]


def _has_other_half(meeting: Node, term: Node) -> bool:
    """As in a deviance, where one half is 0 for a count of 0, and only the sum of both shows which rows count."""
    path = [meeting, *path_between(meeting, term)]
    added = [parent for node in path[1:] if node.made_by in ("add", "sub") for parent in node.inputs]
    return any(parent.layers and parent not in path for parent in added)


def error_at(meeting: Node, model: Node, batch: Node, verdicts: Verdicts) -> Comparison | None:
    """A term that is best where predictions equal their targets."""
    if model.kept is None:
        return None
    whole, error, levels = _with_later_levels(meeting, model)
    if meeting.made_by in ("sub", "rsub", "div") and _is_pinball(error):
        return Comparison.by_hand("a pinball loss", Compares.QUANTILES, whole, batch, meeting)
    forms = [(model, batch)] if levels else list(product(_forms(model), _forms(batch)))
    sides = [(*pair, False) for pair in forms]
    sides += [] if levels else [(*pair, True) for pair in forms]  # as in `log_rate.exp() - counts * log_rate`
    later = [meeting, *descendants(meeting)]
    key = tuple(node.signature for node in later)
    if key not in verdicts:  # a trial reads constants, and so waits for the device
        terms = (error_term(*pair, meeting, levels) for pair in sides)
        passing = [(place, later.index(term)) for place, term in enumerate(terms) if term]
        verdicts[key] = min(passing, key=lambda one: one[1], default=None)  # a later `abs` is best at any 0
    if verdicts[key] is None:
        return None
    (form, target, is_logarithm), term = sides[verdicts[key][0]], later[verdicts[key][1]]
    if with_value(form).kept is None:
        return None
    preds = whole if levels else apply(torch.exp, form) if is_logarithm else form
    is_half = meeting.made_by in MULTIPLYING or (not levels and _has_other_half(meeting, term))
    result = term if is_half else meeting
    found = Comparison.by_hand("an error", Compares.VALUES, preds, target, result)
    return replace(found, origin=form.inputs[0] if form.made_by in LINKS else form)


def joined_quantiles(pinballs: list[Comparison]) -> list[Comparison]:
    """For each target one comparison of all its quantiles, from a loop over them."""
    by_target: dict[Hashable, list[Comparison]] = {}
    for found in pinballs:
        by_target.setdefault(identity(found.target), []).append(found)
    joined = []
    for parts in by_target.values():
        columns = list({identity(found.preds): found.preds for found in parts}.values())
        can_stack = len(columns) > 1 and len({column.shape for column in columns}) == 1
        first = max(parts, key=lambda found: len(descendants(required(found.result))))  # not one that is only tested
        joined.append(replace(first, preds=apply(torch.stack, columns, -1), class_dim=-1) if can_stack else first)
    return joined
