"""Knows the losses of survival analysis, in which some times only say that the event came later."""

from itertools import product

import torch
from torch import Tensor

from ..record.functions import LOGARITHMS, ORDER_TESTS, Effect
from ..record.graph import Node, ancestry, descendants, identity, reachable
from ..record.known import Authority, Compares, Comparison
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


def is_tail(found: Comparison) -> bool:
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


def _tests_of_batch(meeting: Node) -> list[Node]:
    """The order tests of a single entry that went into it."""
    tests = [op for operand in meeting.operands for op in ancestry(operand) if op.made_by in ORDER_TESTS]
    return [test for test in tests if not test.layers and len(test.entries) == 1 and len(test.inputs) == 2]


def _is_risk_set(test: Node) -> bool:
    """Whether it tells which examples outlast another one, or each other one."""
    is_for_one = any(side.effect is Effect.SELECTS and side.entries and not side.shape for side in test.inputs)
    return is_for_one or test.shape.numel() == test.inputs[0].shape.numel() ** 2 > 1


def _marks_time_bins(test: Node, targets: set[Node | None]) -> bool:
    """Whether it tells which classes come before each target."""
    is_spread = all(side.shape.numel() < test.shape.numel() for side in test.inputs)
    return is_spread and main_entry(test) in targets


def _share_of_row(node: Node, numbers: dict[Node, float]) -> float | None:
    """What one row adds to a total. That is nothing once a mask has dropped it."""
    if node.effect is Effect.SELECTS and any(numbers.get(selector) == 0 for selector in node.selectors):
        return None
    return numbers[node.inputs[0]] if node.made_by in ("sum", "mean") else number_of(node, numbers)


def _terms_at(flag: Node, time: Node, state: int, when: float, output: float) -> dict[Node, float]:
    given = {identity(flag): state, identity(time): when}

    def number_for(node: Node) -> float | None:
        return output if node.layers and not node.made_by else given.get(identity(node))

    return tried(time, number_for, _share_of_row)


def _directions(values: Tensor, dim: int) -> int:
    """0 if all lines along `dim` are flat, 2 if one of them both falls and rises, and else 1."""
    steps = values.where(values.isfinite(), torch.nan).diff(dim=dim)
    return int(((steps > 0).any(dim).int() + (steps < 0).any(dim).int()).max())


def _censors(flag: Node, time: Node, work: set[Node]) -> bool:
    """Whether some term is best at the `time` for one value of the `flag`, and only one-sided for the other."""
    ends = _TIMES[0], _TIMES[-1]
    corners = [_terms_at(flag, time, state, when, _OUTPUTS[1]) for state, when in product((0, 1), ends)]
    # A quick way out for a mask, under which the time has no say.
    seen = {term: [corner[term] for corner in corners] for term in work.intersection(*corners)}
    terms = {term for term, at in seen.items() if at[0] != at[1] and at[2] != at[3] and at[:2] != at[2:]}
    trials = [_terms_at(flag, time, *point) for point in product((0, 1), _TIMES, _OUTPUTS)] if terms else []
    for term in terms.intersection(*trials):
        values = torch.tensor([trial[term] for trial in trials], dtype=torch.float64).view(2, len(_TIMES), -1)
        ways = [[_directions(of_state, dim) for dim in (0, 1)] for of_state in values]
        if 0 not in ways[0] + ways[1] and ways[0] != ways[1]:
            return True
    return False


def _columns_of(entry: Node) -> list[Node]:
    """Times and events often come as the two columns of one entry."""
    cuts = [user for user in entry.users if user.effect is Effect.SELECTS and not user.selectors]
    columns = [cut for cut in cuts if cut.kept is not None and 2 * cut.shape.numel() == entry.shape.numel()]
    return columns if columns and entry.shape[-1] == 2 else [entry]


def has_censoring(recording: Recording, readable: list[Comparison], usual: Node | None, work: set[Node]) -> bool:
    """`work` is what the step makes of the model's output, and `usual` is the batch's usual target."""
    targets = {usual, *(main_entry(found.target) for found in readable)}
    labels = [found.target for found in readable if found.authority is not Authority.GUESS]
    no_flags = {identity(node) for target in labels for node in reachable([target], lambda node: node.inputs[:1])}
    used = [entry for entry in recording.entries if any(node.history & entry.history for node in work)]
    columns = [column for entry in used for column in _columns_of(entry)]
    binary = [column for column in columns if is_binary(column.value)]
    flags = [column for column in binary if column is not usual and identity(column) not in no_flags]
    has_exp = any(node.made_by in ("exp", "logsumexp") for node in work)
    for meeting in work.intersection(recording.meetings):
        for test in _tests_of_batch(meeting):
            has_logarithm = any(node.made_by in ("log", "logsumexp") for node in descendants(meeting))
            if (has_exp and _is_risk_set(test)) or ((flags or has_logarithm) and _marks_time_bins(test, targets)):
                return True
    times = [one for one in columns if one not in binary and (main_entry(one) in targets or targets == {None})]
    return any(map(_accumulates_risk, work)) or any(_censors(flag, time, work) for flag in flags for time in times)
