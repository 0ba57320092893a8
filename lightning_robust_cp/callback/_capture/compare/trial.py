"""Tells what a hand-written term asks for, by running it on single numbers.

So the answer depends neither on how the term is spelled, nor on the values and the masks of the batch at hand.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from ..record.functions import BLANKING, CHANGING, LOGARITHMS, MULTIPLYING, Effect, names_in
from ..record.graph import Node, before_reshaping, descendants, identity, reachable
from ..record.known import Compares, Comparison
from ..record.operations import apply
from .entropies import source_of

_ANY_VALUE = 0.37  # of a weight, a mask or a spread. It is no special number
_TARGET = 3.0  # away from 0 and 1, where logarithms and ratios are special
_SURE_LOGIT = 4.0
_ANY_OUTPUT = 2.5
_FAR_APART = (1e-3, 1e9)
_SIZES = names_in("norm linalg_norm linalg_vector_norm var std")
_ALSO_ON_NUMBERS = MULTIPLYING | names_in("mm max min dist pairwise_distance")


def _as_tensor(operand: Node, numbers: dict[Node, float]) -> Tensor:
    is_constant = operand not in numbers and operand.kept is not None and not (operand.layers or operand.entries)
    number = float(operand.value.max()) if is_constant else numbers.get(operand, _ANY_VALUE)
    dtype = torch.bool if operand.dtype == torch.bool else torch.float64
    return torch.full([1] * len(operand.shape), number, dtype=dtype, device="cpu")


def number_of(node: Node, numbers: dict[Node, float]) -> float | None:
    """What the operation that made `node` gives for the `numbers`. They pass through all that moves or masks them."""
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


def is_error_of(preds: Node, target: Node, is_logarithm: bool, meeting: Node, levels: Collection[Node]) -> bool:
    """Whether some term from `meeting` on is at its lowest, or highest, where the two are equal and `levels` are 0.

    With `is_logarithm`, it is the exponential of `preds` that should equal the target.
    """

    def terms(guess: float) -> dict[Node, float]:
        given = {**dict.fromkeys(map(identity, levels), 0.0), identity(target): _TARGET}
        given[identity(preds)] = math.log(guess) if is_logarithm else guess
        return tried(meeting, lambda node: given.get(identity(node)))

    below, at, above = (terms(_TARGET * factor) for factor in (0.99, 1, 1.01))
    later = {meeting, *descendants(meeting)}.intersection(below, at, above)
    return any((below[node] - at[node]) * (above[node] - at[node]) > 0 for node in later)


def _share_of_row(node: Node, numbers: dict[Node, float]) -> float | None:
    """What one row adds to a total. That is nothing once a mask has dropped it."""
    if node.effect is Effect.SELECTS and any(numbers.get(selector) == 0 for selector in node.selectors):
        return None
    return numbers[node.inputs[0]] if node.made_by in ("sum", "mean") else number_of(node, numbers)


def terms_at(flag: Node, source: Node, state: int, number: float, output: float = _ANY_OUTPUT) -> dict[Node, float]:
    """The terms from `source` on, for that `state` of the `flag`, that `number` for it, and that `output` of layers."""
    given = {identity(flag): state, identity(source): number}

    def number_for(node: Node) -> float | None:
        return given.get(identity(node), output if node.layers and not node.made_by else None)

    return tried(source, number_for, _share_of_row)


def weighed_by(flag: Node, source: Node, terms: set[Node]) -> set[Node]:
    """The terms in which the flag has a say, and `source` has one at both its values. Under a mask it has none."""
    trials = [terms_at(flag, source, state, number) for state, number in product((0, 1), _FAR_APART)]
    values = {term: [trial[term] for trial in trials] for term in terms.intersection(*trials)}
    return {term for term, at in values.items() if at[0] != at[1] and at[2] != at[3] and at[:2] != at[2:]}


def _first_logarithm(found: Comparison, scores: Node, meeting: Node, score: float, label: float) -> float | None:
    """The size of the first term from `meeting` on that holds a logarithm, for that `score` and that `label`."""
    source, labels = source_of(scores), before_reshaping(found.target)

    def given(node: Node) -> float | None:
        if node.layers and node.made_by != "neg" and source_of(node) == source:
            return score
        return label if node is labels else None

    later = {meeting, *descendants(meeting)}
    logarithmic: set[Node] = set()
    for node, number in tried(meeting, given).items():
        is_inherited = node.made_by != "exp" and not logarithmic.isdisjoint(node.inputs)
        if given(node) is None and (node.made_by in LOGARITHMS or is_inherited):
            logarithmic.add(node)
        if node in later and node in logarithmic:
            return abs(number)
    return None


def is_flipped(found: Comparison) -> bool | None:
    """Of a binary term, whether a target of 1 asks for low scores. None if the term says nothing of that."""
    scores, meeting = found.link_input, found.result
    if scores is None or meeting is None or found.compares is Compares.CLASSES:
        return False
    logits = torch.tensor([-_SURE_LOGIT, _SURE_LOGIT])
    low, high = (logits.sigmoid() if found.compares is Compares.PROBABILITIES else logits).tolist()
    agreement = 0.0  # a loss is small where score and label agree
    for score, label, sign in ((low, 1, 1), (high, 1, -1), (high, 0, 1), (low, 0, -1)):
        size = _first_logarithm(found, scores, meeting, score, label)
        if size is None:  # a product is then the overlap of Dice's loss. A branch may as well be the chance of a miss
            return None if meeting.made_by == "where" else False
        agreement += sign * size
    return None if agreement == 0 else agreement < 0


def with_complement(found: Comparison) -> Comparison:
    if found.target.dtype == torch.bool:
        return replace(found, target=apply(torch.logical_not, found.target))
    return replace(found, target=apply(torch.rsub, found.target, 1))
