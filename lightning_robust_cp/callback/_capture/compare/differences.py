"""Reads squared, absolute, relative and pinball errors that were written by hand."""

from collections.abc import Hashable
from dataclasses import replace

import torch

from ..record.functions import CHANGING, MULTIPLYING, ORDER_TESTS, names_in
from ..record.graph import Node, identity, reachable
from ..record.known import Compares, Comparison
from ..record.operations import apply

_MAGNITUDES = names_in("abs absolute square pow norm linalg_norm linalg_vector_norm cosh hypot var std")
_HINGES = ORDER_TESTS | names_in("max maximum amax min minimum fmax relu leaky_relu clamp softplus sign heaviside")
_FACTORS = ("mul", "div", "neg", "where", "masked_fill", "nan_to_num", "setitem")


def _with_later_levels(meeting: Node, model: Node) -> tuple[Node, Node]:
    """The whole prediction and its error, where the step goes on as in `target - output - level`."""
    error = meeting
    is_model_first = meeting.inputs[0] is model
    while len(error.users) == 1 and error.users[0].made_by in ("add", "sub") and not error.users[0].kwargs:
        first, *levels = error.users[0].inputs
        if first is not error or not levels or levels[0].layers or not levels[0].entries:
            break
        error = error.users[0]
        model = apply(torch.add if (error.made_by == "add") == is_model_first else torch.sub, model, levels[0])
    return model, error


def error_at(
    meeting: Node, model: Node, batch: Node, ordered: set[Hashable], residuals: set[Node]
) -> Comparison | None:
    """A difference or a ratio that goes on into `abs`, a square or a hinge.

    `ordered` met the batch in `<` or `>`. `residuals` were compared with a constant by a known loss or likelihood.
    """

    def carrying(node: Node) -> list[Node]:
        return [user for user in node.users if user.made_by in _FACTORS or user.effect not in CHANGING]

    if meeting.made_by == "div":
        starts = [user for user in meeting.users if user.made_by == "log" or ("sub" in user.made_by and 1 in user.args)]
    else:
        model, difference = _with_later_levels(meeting, model)
        starts = [difference]
    errors = set(reachable(starts, carrying))
    users = [user for error in errors for user in error.users]
    signatures = {error.signature for error in errors}  # the difference may be written twice
    factors = [[node for node in user.inputs if node.signature in signatures] for user in users]
    is_squared = any(user.made_by in MULTIPLYING and len(own) > 1 for user, own in zip(users, factors, strict=True))
    is_squared |= not residuals.isdisjoint([meeting, *errors])
    names = {user.made_by for user in users}
    is_tilted = "abs" in names and not names.isdisjoint(("add", "sub"))  # as in `error.abs() + slope * error`
    if is_tilted or not names.isdisjoint(_HINGES) or (users and identity(model) in ordered):
        return Comparison.by_hand("a pinball loss", Compares.QUANTILES, model, batch, meeting)
    if is_squared or not names.isdisjoint(_MAGNITUDES):
        return Comparison.by_hand("an error", Compares.VALUES, model, batch, meeting)
    return None


def joined_quantiles(pinballs: list[Comparison]) -> list[Comparison]:
    """For each target one comparison of all its quantiles, from a loop over them."""
    by_target: dict[Hashable, list[Comparison]] = {}
    for found in pinballs:
        by_target.setdefault(identity(found.target), []).append(found)
    joined = []
    for parts in by_target.values():
        columns = list({identity(found.preds): found.preds for found in parts}.values())
        can_stack = len(columns) > 1 and len({column.shape for column in columns}) == 1
        joined.append(replace(parts[0], preds=apply(torch.stack, columns, -1), class_dim=-1) if can_stack else parts[0])
    return joined
