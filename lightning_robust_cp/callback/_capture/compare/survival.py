"""Knows the losses of survival analysis, in which some times only say that the event came later."""

from itertools import chain, product

import torch
from torch import Tensor

from ..follow.unread_masks import with_say_in_loss
from ..record.functions import CHANGING, GATHERING, LOGARITHMS, ORDER_TESTS, Effect
from ..record.graph import Node, after_reshaping, ancestry, before_reshaping, descendants, identity, reachable
from ..record.known import Authority, Compares, Comparison
from ..record.recording import Recording
from .layout import holds_labels, is_binary, is_outer, main_entry
from .trial import terms_at, weighed_by

# So far apart that any two-sided error has its lowest point among them. A whole exponent would hide the minus.
_TIMES = [-1e9, 1e-3, 1e-1, 1e1, 1e3, 1e5, 1e7, 1e9]
_OUTPUTS = [-8.5, -1.5, 2.5, 20.5]
_MOST_COLUMNS = 4  # a start, a stop, an event and a weight


def _is_chance_of_bin(node: Node) -> bool:
    """Whether it is `cdf(target + half) - cdf(target - half)`, the likelihood of a rounded target."""
    parts = map(before_reshaping, node.inputs)
    edges = [before_reshaping(part.within.target) for part in parts if isinstance(part.within, Comparison)]
    shifted = [edge.inputs[0] for edge in edges if edge.made_by in ("add", "sub")]
    return node.made_by == "sub" and len(shifted) == 2 and shifted[0] is shifted[1]


def is_tail(found: Comparison) -> bool:
    """Whether the chance of exceeding the target goes into a likelihood, and not only into a check of calibration."""
    is_cdf = found.compares is Compares.CENSORED and bool(found.target.entries) and not found.target.layers
    chances = [found.result] if is_cdf and found.result is not None else []
    later = reachable(chances, lambda node: [user for user in node.users if not _is_chance_of_bin(user)])
    return any(op.made_by in LOGARITHMS for op in later)


def _orders_examples(matrix: Node, count: int) -> bool:
    """Whether it tells which of two examples comes first: a triangle, or risk sets that were made in numpy."""
    if matrix.layers or matrix.kept is None or matrix.shape != (count, count) or not is_binary(matrix.value):
        return False
    marks = matrix.value.bool()
    return bool((marks | marks.T).fill_diagonal_(True).all() and (marks != marks.T).any())


def _sums_risks_by_matrix(node: Node) -> bool:
    """As in `ones.tril() @ outputs.exp()`."""
    factors = [before_reshaping(factor) for factor in node.inputs]
    risks = [factor for factor in factors if factor.made_by == "exp"]
    return any(_orders_examples(matrix, risk.shape.numel()) for matrix, risk in product(factors, risks))


def _accumulates_risk(node: Node, *, has_events: bool) -> bool:
    """As Cox's likelihood does over sorted examples, or a sum of hazards up to each example's time."""
    if node.made_by not in ("cumsum", "cumprod", "logcumsumexp"):
        return _sums_risks_by_matrix(node)
    earlier = {op.made_by for op in ancestry(node)}
    is_of_risks = node.made_by == "logcumsumexp" or "exp" in earlier
    later = descendants(node)
    picks = [user for user in later if user.made_by in GATHERING and len(user.shape) == len(node.shape)]
    if "softmax" in earlier and any(user.made_by == "log" for user in later):
        picks += [user for user in after_reshaping(node) if user.made_by == "getitem"]
    indices = [index for pick in picks for index in pick.selectors if index.dtype != torch.bool]
    is_cut_off = any(index.entries and not index.layers for index in indices)
    may_be_hazards = bool(before_reshaping(node.inputs[0]).made_by)  # a layer's raw output is not positive
    return (node.is_along_first_dim and is_of_risks) or (is_cut_off and has_events and may_be_hazards)


def _tests_of_batch(meeting: Node) -> list[Node]:
    """The order tests of a single entry that went into it."""
    tests = [op for operand in meeting.operands for op in ancestry(operand) if op.made_by in ORDER_TESTS]
    return [test for test in tests if not test.layers and len(test.entries) == 1 and len(test.inputs) == 2]


def _is_risk_set(test: Node) -> bool:
    """Whether it tells which examples outlast another one, or each other one."""
    is_for_one = any(side.effect is Effect.SELECTS and not side.shape for side in test.inputs)
    is_for_each = test.shape.numel() == test.inputs[0].shape.numel() ** 2 > 1
    return (is_for_one or is_for_each) and all(side.entries and not is_binary(side.value) for side in test.inputs)


def _marks_time_bins(test: Node, targets: set[Node | None]) -> bool:
    """Whether it tells which classes come before each target."""
    return is_outer(test) and main_entry(test) in targets


def _directions(values: Tensor) -> tuple[int, int]:
    """Of a (times, outputs) table: how many ways it goes as the time rises, and at most as the output does."""
    values = values.where(values.isfinite(), torch.nan)
    by_time, by_output = values.diff(dim=0), values.diff(dim=1)
    at_each_time = (by_output > 0).any(1).int() + (by_output < 0).any(1).int()
    return int((by_time > 0).any()) + int((by_time < 0).any()), int(at_each_time.max())


def _censors(flag: Node, time: Node, work: set[Node], times: list[float]) -> bool:
    """Whether some term is one-sided in the `time` at one value of the `flag`, and has a best point at the other."""
    terms = set() if flag is time else weighed_by(flag, time, work)
    trials = [terms_at(flag, time, *point) for point in product((0, 1), times, _OUTPUTS)] if terms else []
    for term in terms.intersection(*trials):
        values = torch.tensor([trial[term] for trial in trials], dtype=torch.float64).view(2, len(times), -1)
        censored, observed = sorted(map(_directions, values))
        if censored[0] == 1 and 0 not in censored + observed and censored != observed:
            return True
    return False


def _columns_of(entry: Node) -> list[Node]:
    """Times and events often come as the columns of one entry."""
    width = entry.shape[1:][-1:].numel()
    forms = reachable([entry], lambda form: [user for user in form.users if user.effect not in CHANGING])
    cuts = [form for form in forms if form.effect is Effect.SELECTS and form.is_of_batch and form.kept is not None]
    columns = [cut for cut in cuts if not cut.selectors and width * cut.shape.numel() == cut.inputs[0].shape.numel()]
    return [entry, *columns] if 1 < width <= _MOST_COLUMNS else [entry]


def _is_flag(column: Node) -> bool:
    """It holds 0 and 1. With competing risks it holds the kind of event, which the step tests against 0."""
    is_tested = any(use.made_by in ("eq", "ne", "gt") and len(use.inputs) == 1 for use in column.users)
    return is_binary(column.value) or (is_tested and holds_labels(column.value) and column.value.min().item() == 0)


def _flags_among(columns: list[Node], readable: list[Comparison]) -> list[Node]:
    """Those that are no target themselves."""
    targets = [found.target for found in readable if found.authority is not Authority.GUESS]
    sources = reachable(targets, lambda node: sorted(node.inputs, key=lambda parent: -parent.shape.numel())[:1])
    labels = set(map(identity, sources))
    return [column for column in columns if _is_flag(column) and identity(column) not in labels]


def _raised_to_powers(rate: Node) -> list[Node]:
    """What went into a power on the way to the `rate`, or into a product with the model within an exponential."""
    steps = ancestry(rate)
    exponents = [part for step in steps if step.made_by == "exp" for part in ancestry(step)]
    powers = [step for step in steps if step.made_by == "pow"]
    powers += [part for part in exponents if part.made_by in ("mul", "div") and part.layers]
    return reachable(powers, lambda node: node.inputs)


def _has_events_for_targets(found: Comparison) -> bool:
    """A likelihood of times may pass for a binary loss on the events, or for a deviance on counts of 0 and 1."""
    if not found.is_by_hand or found.result is None or not is_binary(found.target.value):
        return False
    columns = [column for entry in found.result.entries for column in _columns_of(entry)]
    behind_target = ancestry(found.target)
    events = [column for column in columns if column in behind_target and _is_flag(column)]
    times = [column for column in columns if column.shape.numel() == found.target.shape.numel()]
    times = [time for time in times if not is_binary(time.value)]
    if found.compares is Compares.VALUES:  # a rate may be proportional to an exposure
        raised = _raised_to_powers(found.preds)
        times = [time for time in times if time in raised]
    # A chance that decays with time would exceed 1 at a negative one, and so have a best point.
    return any(_censors(event, time, {found.result}, _TIMES[1:]) for event, time in product(events, times))


def _signs_and_sizes(time: Node) -> list[tuple[Node, Node]]:
    """A minus may mark a censored time. A test of its sign is then the flag, and its absolute value is the time."""
    time_alone = [identity(time)]
    uses = [node for node in descendants(time) if list(map(identity, node.inputs)) == time_alone]
    signs = [use for use in uses if use.made_by in ORDER_TESTS]
    sizes = [use for use in uses if use.made_by == "abs"]
    return list(product(signs, sizes))


def _may_mark_censored(column: Node, recording: Recording) -> bool:
    """A flag of padding does not, since its rows have no say in the loss. Events may be coded as 1 and 2."""
    codes = len(column.value.unique())
    if codes == 1 or not (codes == 2 or _is_flag(column)):
        return False
    outputs = [head.node for head in recording.heads if head.node and head.node.shape.numel() == column.shape.numel()]
    is_set = column.value.flatten() != column.value.min()
    return all(len((with_say_in_loss(output).flatten() == is_set).unique()) > 1 for output in outputs)


def _only_ranks(recording: Recording, readable: list[Comparison], columns: list[Node]) -> bool:
    """Beside an error of targets that are all observed, Cox's likelihood and its kin are losses for ranking."""
    targets = [found.target for found in readable if found.compares is Compares.VALUES]
    if all(is_binary(target.value) for target in targets) or any(map(_signs_and_sizes, columns)):
        return False
    outside = [entry for entry in recording.entries if entry.has_escaped]
    others = {*columns, *outside} - set(map(main_entry, targets))
    return not any(_may_mark_censored(column, recording) for column in others)


def _compares_times(meeting: Node, targets: set[Node | None], *, has_exp: bool, has_flags: bool) -> bool:
    """Whether a risk set or a row of time bins goes into it."""
    for test in _tests_of_batch(meeting):
        has_logarithm = any(node.made_by in ("log", "logsumexp") for node in descendants(meeting))
        if (has_exp and _is_risk_set(test)) or ((has_flags or has_logarithm) and _marks_time_bins(test, targets)):
            return True
    return False


def has_censoring(recording: Recording, readable: list[Comparison], usual: Node | None, work: set[Node]) -> bool:
    """`work` is what the step makes of the model's output, and `usual` is the batch's usual target."""
    used = {entry for node in reachable(work, lambda node: node.operands) for entry in node.entries}
    columns = [column for entry in used for column in _columns_of(entry)]
    has_events = len(used) > 1 or len(columns) > 2  # a single entry is among its own columns
    flags = _flags_among(columns, readable)
    is_usual_an_event = usual is not None and is_binary(usual.value)
    targets = {main_entry(found.target) for found in readable} or {None if is_usual_an_event else usual}
    if flags and targets == {None}:
        targets = set(used)
    has_exp = any(node.made_by in ("exp", "logsumexp") for node in work)
    meetings = work & {*recording.meetings, *(found.result for found in readable)}
    sums_risks = any(_accumulates_risk(node, has_events=has_events) for node in work)
    compares_times = any(_compares_times(node, targets, has_exp=has_exp, has_flags=bool(flags)) for node in meetings)
    if (sums_risks or compares_times) and not _only_ranks(recording, readable, columns):
        return True
    times = [column for column in columns if main_entry(column) in targets or targets == {None}]
    times = [time for time in times if not is_binary(time.value)]
    pairs = chain(product(flags, times), *map(_signs_and_sizes, times))
    return any(_censors(*pair, work, _TIMES) for pair in pairs) or any(map(_has_events_for_targets, readable))
