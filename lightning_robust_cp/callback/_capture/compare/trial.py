"""Tells what a hand-written term asks for, by running it on single numbers.

So the answer depends neither on how the term is spelled, nor on the values and the masks of the batch at hand.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor

from ..record.functions import BLANKING, CHANGING, MULTIPLYING, Effect, names_in
from ..record.graph import Node, ancestry, descendants, identity, reachable

_ANY_VALUE = 0.37  # of a weight, a mask or a spread. It is no special number
_TARGET = 3.0  # away from 0 and 1, where logarithms and ratios are special
_STATISTICS = {"sum": 2.0, "mean": _ANY_VALUE}  # of the batch, such as a count of labels. One row hardly moves them
_SHARE_OF_OTHERS = 1e-3
_ANY_OUTPUT = 2.5
_FAR_APART = (1e-3, 1e9)
_TOTALS = names_in("sum mean nansum nanmean stack")  # terms are stacked to be added up
_SIZES = names_in("norm linalg_norm linalg_vector_norm var std")
_ALSO_ON_NUMBERS = MULTIPLYING | names_in("mm max min dist pairwise_distance")


def _as_tensor(operand: Node, numbers: dict[Node, float]) -> Tensor:
    is_constant = operand not in numbers and operand.kept is not None and not (operand.layers or operand.entries)
    number = float(operand.value.max()) if is_constant else numbers.get(operand)
    if number is None:  # copies get the same, and a weight differs from the target that it is made of
        number = _ANY_VALUE + 0.1 / len(ancestry(operand))
    dtype = torch.bool if operand.dtype == torch.bool else torch.float64
    return torch.full([1] * len(operand.shape), number, dtype=dtype, device="cpu")


def number_of(node: Node, numbers: dict[Node, float]) -> float | None:
    """What the operation that made `node` gives for the `numbers`. They pass through all that moves or masks them."""
    if node.made_by in _TOTALS and not node.shape and node.inputs[0].shape:  # also in a batch of one
        return None
    known = [numbers[parent] for parent in node.inputs if parent in numbers]
    conditions = node.selectors or [parent for parent in node.inputs if parent.dtype == torch.bool]
    is_decided = bool(conditions) and numbers.keys() >= set(conditions)
    is_masking = node.made_by in BLANKING and not is_decided
    if node.effect not in CHANGING or is_masking or node.is_random or node.func is None:
        return next(iter(known), None)
    if node.made_by in _SIZES:
        return abs(known[0])
    if node.effect is Effect.CHANGES or node.made_by in _ALSO_ON_NUMBERS or node.made_by.endswith("_loss"):
        with suppress(RuntimeError, ValueError, IndexError):  # it takes no single floats
            return float(node.run(lambda operand: _as_tensor(operand, numbers)))
    return None


def tried(start: Node, given: Callable[[Node], float | None], run: Callable = number_of) -> dict[Node, float]:
    """A number for each tensor that the terms from `start` on make of the `given` ones, in the step's order."""
    numbers: dict[Node, float] = {}
    for node in reachable([start, *descendants(start)], lambda node: node.inputs + node.selectors):
        number = given(node)
        if number is None and not numbers.keys().isdisjoint(node.inputs):
            number = run(node, numbers)
        if number is not None:
            numbers[node] = number
    return numbers


def error_term(preds: Node, target: Node, is_logarithm: bool, meeting: Node, levels: Collection[Node]) -> Node | None:
    """The first term from `meeting` on that is at its lowest, or highest, where the two are equal and `levels` are 0.

    With `is_logarithm`, it is the exponential of `preds` that should equal the target.
    """

    def terms(guess: float) -> dict[Node, float]:
        given = {**dict.fromkeys(map(identity, levels), 0.0), identity(target): _TARGET}
        given[identity(preds)] = math.log(guess) if is_logarithm else guess
        return tried(meeting, lambda node: given.get(identity(node)))

    below, at, above = (terms(_TARGET * factor) for factor in (0.99, 1, 1.01))
    later = [node for node in (meeting, *descendants(meeting)) if node in below and node in at and node in above]
    return next((node for node in later if (below[node] - at[node]) * (above[node] - at[node]) > 0), None)


def share_of_row(node: Node, numbers: dict[Node, float]) -> float | None:
    """What one row makes of a total, to which others add a little. That is nothing once a mask has dropped it."""
    if node.effect is Effect.SELECTS and any(numbers.get(selector) == 0 for selector in node.selectors):
        return None
    if node.made_by in _STATISTICS and not node.layers:
        return _STATISTICS[node.made_by]
    if node.made_by in _TOTALS and node.layers:
        return sum(numbers.get(parent, 0) for parent in node.inputs) + _SHARE_OF_OTHERS
    if node.made_by in ("add", "sub") and not node.shape and all(parent.layers for parent in node.inputs):
        numbers = {parent: numbers.get(parent, 0) for parent in node.inputs}  # a total of other rows is no share
    number = number_of(node, numbers)
    is_total = node.effect is Effect.MIXES and node.made_by in MULTIPLYING
    return number + _SHARE_OF_OTHERS if is_total and number is not None else number


def terms_at(flag: Node, source: Node, state: int, number: float, output: float = _ANY_OUTPUT) -> dict[Node, float]:
    """The terms from `source` on, for that `state` of the `flag`, that `number` for it, and that `output` of layers."""
    given = {identity(flag): state, identity(source): number}

    def number_for(node: Node) -> float | None:
        return given.get(identity(node), output if node.layers and not node.made_by else None)

    return tried(source, number_for, share_of_row)


def weighed_by(flag: Node, source: Node, terms: set[Node]) -> set[Node]:
    """The terms in which the flag has a say, and `source` has one at both its values. Under a mask it has none."""
    trials = [terms_at(flag, source, state, number) for state, number in product((0, 1), _FAR_APART)]
    values = {term: [trial[term] for trial in trials] for term in terms.intersection(*trials)}
    return {term for term, at in values.items() if at[0] != at[1] and at[2] != at[3] and at[:2] != at[2:]}
