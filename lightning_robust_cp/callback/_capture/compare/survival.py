"""Knows the losses of survival analysis, in which some times only say that the event came later."""

from itertools import product

import torch
from torch import Tensor

from ..record.functions import LOGARITHMS, ORDER_TESTS, Effect
from ..record.graph import Node, ancestry, descendants, reachable
from ..record.known import Compares, Comparison
from ..record.recording import Recording
from .layout import is_binary, main_entry
from .trial import number_of, tried

_TIMES = [10.0**power for power in range(-3, 10, 2)]
_OUTPUTS = [-8.0, 2.0, 20.0]


def _is_chance_of_bin(node: Node) -> bool:
    """Whether it is `cdf(target + half) - cdf(target - half)`, the likelihood of a rounded target."""
    edges = [part.within.target for part in node.inputs if isinstance(part.within, Comparison)]
    shifted = [edge.inputs[0] for edge in edges if edge.made_by in ("add", "sub")]
    return node.made_by == "sub" and len(shifted) == 2 and shifted[0] is shifted[1]


def _is_tail(found: Comparison) -> bool:
    """Whether the chance of exceeding the target goes into a likelihood, and not only into a check of calibration."""
    is_cdf = found.compares is Compares.CENSORED and bool(found.target.entries) and not found.target.layers
    chances = [found.result] if is_cdf and found.result is not None else []
    later = reachable(chances, lambda node: [user for user in node.users if not _is_chance_of_bin(user)])
    return any(op.made_by in LOGARITHMS for op in later)


def _accumulates_risk(node: Node) -> bool:
    """As Cox's likelihood does over sorted examples, or a sum of hazards up to each example's time."""
    if node.made_by not in ("cumsum", "cumprod", "logcumsumexp"):
        return False
    is_along_examples = node.argument(1, "dim") in (0, -len(node.shape))
    is_of_risks = node.made_by == "logcumsumexp" or any(op.made_by == "exp" for op in ancestry(node))
    picks = [user for user in descendants(node) if user.made_by == "gather" and len(user.shape) == len(node.shape)]
    is_cut_off = any(pick.selectors[0].entries and not pick.selectors[0].layers for pick in picks)
    return (is_along_examples and is_of_risks) or is_cut_off


def _sums_beyond_target(meeting: Node, targets: set[Node | None], work: set[Node]) -> bool:
    """Whether it takes the examples that outlast each one, as Cox's likelihood does, or all later classes."""
    tests = [op for operand in meeting.operands for op in ancestry(operand) if op.made_by in ORDER_TESTS]
    for test in (test for test in tests if not test.layers and len(test.entries) == 1 and len(test.inputs) == 2):
        count = max(side.shape.numel() for side in test.inputs if side.entries)
        if test.shape.numel() == count**2 > 1 and any(op.made_by == "exp" for op in work):
            return True
        if test.shape.numel() > count and main_entry(test) in targets:
            return any(op.made_by in ("log", "logsumexp") for op in descendants(meeting))
    return False


def _share_of_row(node: Node, numbers: dict[Node, float]) -> float | None:
    """What one row adds to a total. That is nothing once a mask has dropped it."""
    if node.effect is Effect.SELECTS and any(numbers.get(selector) == 0 for selector in node.selectors):
        return None
    return numbers[node.inputs[0]] if node.made_by in ("sum", "mean") else number_of(node, numbers)


def _terms_at(time: Node, given: dict[Node, float], output: float) -> dict[Node, float]:
    return tried(time, lambda node: output if node.layers and not node.made_by else given.get(node), _share_of_row)


def _directions(values: Tensor, dim: int) -> int:
    """0 if all lines along `dim` are flat, 2 if one of them both falls and rises, and else 1."""
    steps = values.where(values.isfinite(), torch.nan).diff(dim=dim)
    return int(((steps > 0).any(dim).int() + (steps < 0).any(dim).int()).max())


def _censors(flag: Node, time: Node, work: set[Node]) -> bool:
    """Whether some term is best at the `time` for one value of the `flag`, and only one-sided for the other."""
    terms = {node for node in work if node.history & flag.history}
    for state in (0, 1):  # a quick way out for a mask, under which the time has no say
        early, late = (_terms_at(time, {flag: state, time: when}, _OUTPUTS[1]) for when in _TIMES[2:4])
        terms = {term for term in terms.intersection(early, late) if early[term] != late[term]}
    grid = product((0, 1), _TIMES, _OUTPUTS) if terms else ()
    trials = [_terms_at(time, {flag: state, time: when}, output) for state, when, output in grid]
    for term in terms.intersection(*trials):
        values = torch.tensor([trial[term] for trial in trials], dtype=torch.float64).view(2, len(_TIMES), -1)
        ways = [[_directions(of_state, dim) for dim in (0, 1)] for of_state in values]
        if 0 not in ways[0] + ways[1] and ways[0] != ways[1]:
            return True
    return False


def is_survival(
    recording: Recording, comparisons: list[Comparison], targets: set[Node | None], work: set[Node]
) -> bool:
    """`work` is what the step makes of the model's output, and `targets` are the entries that it may be judged by."""
    if any(map(_is_tail, comparisons)) or any(map(_accumulates_risk, work)):
        return True
    if any(_sums_beyond_target(meeting, targets, work) for meeting in work.intersection(recording.meetings)):
        return True
    used = [entry for entry in recording.entries if any(node.history & entry.history for node in work)]
    binary = [entry for entry in used if is_binary(entry.value)]
    times = [entry for entry in used if entry not in binary and (entry in targets or targets == {None})]
    return any(_censors(flag, time, work) for flag in binary for time in times if flag not in targets)
