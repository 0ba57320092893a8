"""Holds each batch to the way in which those before it, and the calibration, were read."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp.callback._notices import Notices
from ..errors import PREDICT_LINE, SEVERAL_HEADS, SPREAD_LINE, Question, advise, ask, fix_for_head
from ..follow.recipe import follow_recipe
from ..follow.scale import Scale, output_path, output_scale
from ..plan.output import are_close_in_any_order, column_hint, plain_output
from ..plan.step import Plan, Step
from ..reading import Reading
from ..record.graph import Node
from ..record.recording import Recording

_BY_BATCH = Scale(("changed differently in each batch",))


def with_link(preds: Tensor, class_dim: int, *, probabilities: bool) -> Tensor:
    """Probabilities from logits, or logits from probabilities."""
    is_binary = preds.shape[class_dim] == 1
    if probabilities:
        return preds.float().sigmoid() if is_binary else preds.float().softmax(class_dim)
    return preds.float().logit() if is_binary else preds.float().log()


def _conversion(reading: Reading, calibration: Reading) -> Scale | None:
    """The linear map from a loader's predictions to the scale of the calibration, if one is needed and exists."""
    if not calibration.heads or calibration.heads != reading.heads or reading.scale.matches(calibration.scale):
        return None
    if reading.starts_earlier_than(calibration) or calibration.has_other_passes(reading.passes):
        return None
    # A spread does not move with the mean.
    if reading.probabilities or calibration.probabilities or "normalized" in (reading.score, calibration.score):
        return None
    return reading.scale.conversion_to(calibration.scale)


def _target_conversion(plan: Plan, calibration: Reading) -> Scale | None:
    """The linear map that takes a regression's targets to the scale of the calibration."""
    reading = plan.reading
    if plan.task is None or plan.task.has_classes or plan.warnings:
        return None
    is_in_part = calibration.score is not None and not plan.comparisons  # such as the median of several quantiles
    if reading.is_judged and not is_in_part:  # the step compares the two on one scale, so they move together
        return _conversion(reading, calibration)
    if reading.target_scale is None or calibration.target_scale is None:
        return None
    return reading.target_scale.conversion_to(calibration.target_scale)


def to_calibration_scale(preds: Tensor, target: Tensor, plan: Plan, calibration: Reading) -> tuple[Tensor, Tensor]:
    """The rows of a batch, converted as far as that is exact."""
    reading = plan.reading
    conversion = _conversion(reading, calibration)
    links = (reading.probabilities, calibration.probabilities)
    if conversion is not None:
        preds = conversion.apply(preds)
    elif links in ((True, False), (False, True)):
        preds = with_link(preds, 1, probabilities=bool(calibration.probabilities))
    target_conversion = _target_conversion(plan, calibration)
    return preds, target if target_conversion is None else target_conversion.apply(target)


def _before_link(scores: Node) -> Node:
    scale = output_scale(scores, of_classes=True)
    forms = (node for node in output_path(scores)[::-1] if node.kept is not None)
    return next((node for node in forms if output_scale(node).matches(scale)), scores)


def _doubt_unless_among(preds: Tensor, forms: list[Tensor], calibration: Reading, cells: int = 1) -> str | None:
    if any(are_close_in_any_order(preds, form, cells) for form in forms):
        return None
    cause = f"gets other predictions from this step than the calibration's steps make of {list(calibration.heads)}"
    return advise(f"{cause}, so the sets may be wrong", PREDICT_LINE)


def doubt_by_recipe(
    preds: Node, conversion: Scale, calibration: Reading, recording: Recording, *, has_cells: bool = False
) -> str | None:
    """A scale leaves details out, such as which level the batch adds, or each class's prior. The recipe has all."""
    made = follow_recipe(calibration.recipe, recording)
    if made is not None and calibration.probabilities is not None:
        made, preds = _before_link(made), _before_link(preds)
    if made is None or made.shape.numel() != preds.shape.numel():
        return None
    cells = made.shape[1:].numel() if has_cells and made.shape == preds.shape else 1
    return _doubt_unless_among(conversion.apply(preds.value), [made.value], calibration, cells)


def doubt_of_untraced(preds: Tensor, calibration: Reading, recording: Recording) -> str | None:
    """For predictions that came through numpy. A softmax shows in their values, but a sigmoid does not."""
    heads = [head for head in recording.heads if head.name in calibration.heads]
    plain = plain_output(heads, recording) if calibration.source == "model" else None
    made = follow_recipe(calibration.recipe, recording) or (plain and plain.node)
    if not made or made.shape.numel() != preds.numel():
        return None
    forms = [made.value]
    dim = column_hint(made)
    if calibration.probabilities is not None and len(made.shape) > 1 and made.shape[dim] > 1:
        logits = made.value.log() if calibration.probabilities else made.value
        forms += [logits.log_softmax(dim), logits.softmax(dim)]
    return _doubt_unless_among(preds, forms, calibration)


def _difference(plan: Plan, calibration: Reading, step: Step) -> str | None:
    """A warning if the loader is read differently from the calibration. Asks for predictions that only that had."""
    reading = plan.reading
    if plan.pools_columns and calibration.loops is None:  # format 2 did not store which columns were pooled
        reading = replace(reading, scale=reading.scale.of_all_columns)
    conversion = _conversion(reading, calibration)
    if calibration.source == "step" and reading.source != "step":
        is_same = bool(calibration.heads) and calibration.heads == reading.heads and reading.has_same_scale(calibration)
        if not is_same and conversion is None:
            raise ask("was calibrated on what `validation_step` returned, and needs the same from `test_step`")
    if calibration.score == "normalized" and reading.score is None and reading.source != "step":
        raise ask("was calibrated on a likelihood's mean and spread, which this step does not show", line=SPREAD_LINE)

    # One step may unscale its output where the other scales its target. That is the same comparison.
    converted = reading
    target_conversion = _target_conversion(plan, calibration)
    if reading.is_judged and conversion is not None and target_conversion is not None:
        target_scale = reading.target_scale and reading.target_scale.followed_by(target_conversion)
        converted = replace(reading, scale=calibration.scale, target_scale=target_scale)
    if calibration.score == "normalized" and reading.source == "step" and not reading.scale.is_unchanged:
        converted = replace(reading, scale=calibration.scale)  # the stored scale is the mean's, without the spread
    if converted.difference_from(calibration) is None:
        if reading.source == "step" and not reading.heads:
            return doubt_of_untraced(step.output().value, calibration, step.recording)
        made = follow_recipe(reading.recipe, step.recording) if conversion is None else None
        return None if made is None else doubt_by_recipe(made, Scale(), calibration, step.recording)
    is_converted = conversion is not None or not (target_conversion or Scale()).is_unchanged
    outcome = "Its figures are converted to the calibration's scale" if is_converted else "Its figures may be wrong"
    return advise(
        f"reads this loader differently from the one that calibrated: {reading.difference_from(calibration)}. "
        f"{outcome}. Give both steps one scale, and validate again"
    )


def _joint_reading(old: Reading, new: Reading, notices: Notices) -> Reading:
    """Of two batches of one loader. Each has been read, so a callback for its head would read it."""
    if old.heads and new.heads and set(old.heads).isdisjoint(new.heads):
        raise Question(advise(SEVERAL_HEADS, tried=[fix_for_head(reading.heads[0]) for reading in (old, new)]))
    whole, part = sorted((old, new), key=lambda reading: reading.scale.takes_some_columns)
    is_part_of_whole = part.scale.takes_some_columns and part.scale.of_all_columns.matches(whole.scale)
    is_same_regression = old.probabilities is None and old.score == new.score and new.has_same_target_scale(old)
    if is_part_of_whole and is_same_regression:  # as a single, short forecast is
        return replace(old, scale=whole.scale, recipe=whole.recipe)
    is_same = new.has_same_scale(old) or old.scale == _BY_BATCH
    if old.score != new.score or (not is_same and (new.source == "loss") != (old.source == "loss")):
        raise ask(f"read one batch as ({old.scale}) and another as ({new.scale})")
    # Labels mean the same on any scale. Numbers may have been scaled by their own target, through `.item()`.
    if old.probabilities is None and not (is_same and new.has_same_target_scale(old)):
        notices.warn(advise("finds that the step scales each batch in its own way, so the figures may be wrong"))
    return old if is_same else replace(old, scale=_BY_BATCH, recipe=None)


@dataclass
class Agreement:
    """What the batches of one loader have in common so far."""

    calibration: Reading | None  # the reading that the loader is held to, if any
    notices: Notices
    reading: Reading | None = None
    task: Task | None = None  # the one that the step implies
    is_meant: bool = False  # as some plan was
    has_begun_anew: bool = False  # the last plan showed that all earlier batches were skipped ones
    # These two wait for the epoch's end, since their batches may yet turn out to be skipped ones.
    warnings: dict[str, None] = field(default_factory=dict)
    difference: str | None = None  # from the calibration

    @property
    def expected(self) -> Reading | None:
        return self.reading if self.is_meant else self.calibration

    def standard_for(self, plan: Plan) -> Reading | None:
        """The reading to convert the plan's rows to. One batch may give logits, and another their softmax."""
        has_other_link = self.reading is not None and self.reading.probabilities != plan.reading.probabilities
        return self.calibration or (self.reading if has_other_link else None)

    def add(self, plan: Plan, step: Step) -> None:
        """Batches in which the step merely ran the model have no say once one is meant."""
        self.has_begun_anew = self.reading is not None and self.is_meant != plan.is_meant
        if self.reading is not None and not self.has_begun_anew:
            self.reading = _joint_reading(self.reading, plan.reading, self.notices)
        else:
            self.reading = plan.reading
            self.difference = _difference(plan, self.calibration, step) if self.calibration else None
            self.warnings = {}
        self.is_meant = plan.is_meant
        self.task = self.task or (None if plan.task is None else plan.task.whole)
        self.warnings |= dict.fromkeys(plan.warnings)
