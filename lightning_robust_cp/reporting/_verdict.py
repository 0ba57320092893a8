"""The answers that the report opens with, in plain words."""

import math
from typing import NamedTuple

from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._empty import too_many_empty
from lightning_robust_cp.predictor._infinite import why_infinite
from lightning_robust_cp.predictor._threshold_table import first_few
from lightning_robust_cp.scores._regression import Lower, Upper

_STANDARD_ERRORS = 2
_FALSE_ALARM_RATE = 0.05  # for all strata together


class Verdict(NamedTuple):
    """A `headline`, its `tone` (good, bad or open), and an answer to each question."""

    headline: str
    tone: str
    answers: dict[str, str]


def _meaning_of_coverage(calibration: Calibration) -> str:
    if calibration.task.name == "multilabel":
        return "Coverage is the mean share of an example's true labels that its set holds."
    if calibration.options.joint:
        return "Coverage is the share of examples whose intervals hold all their true values."
    if not calibration.task.has_classes:
        return "Coverage is the share of true values that lie in their interval."
    return "Coverage is the share of examples whose set holds the true label."


def _size(calibration: Calibration, evaluation: Evaluation | None) -> str:
    if evaluation is None:
        return "This file does not say. A checkpoint does."
    metrics = evaluation.metrics
    size = metrics["set_size"]
    standard = f"Standard sets, which allow for no change in the data, have {metrics['standard_set_size']:.3g}."
    if isinstance(calibration.scorer.score, Upper | Lower):
        return f"The bound is {size:.3g} from the prediction on average, in the unit of the target. {standard}"
    if not calibration.task.has_classes:
        return f"An interval is {size:.3g} wide on average, in the unit of the target. {standard}"
    answer = f"A set holds {size:.2f} labels on average, and smaller sets are more useful. {standard}"
    if min(size, metrics["standard_set_size"]) < 1:
        answer += " A mean size below 1 means that some sets are empty: no label fits those examples well enough."
    return answer


def _alarms(test: Evaluation | None) -> tuple[bool, str]:
    """Whether any is raised, and the answer."""
    if test is None or "shift_exceeded" not in test.metrics:
        return False, "Not checked. The alarms compare new data with the data that the sets were calibrated on."
    raised = []
    if test.metrics["shift_exceeded"]:
        raised.append("The model's outputs have changed by more than the sets allow for.")
    if test.metrics.get("unfamiliar"):
        raised.append("The inputs are unfamiliar: they differ from those that the sets were calibrated on.")
    if raised:
        return True, " ".join(["Yes.", *raised])
    checked = "outputs and inputs look" if "unfamiliar" in test.metrics else "outputs look"
    return False, f"No. The {checked} as expected. A change in the true answers alone raises no alarm."


def _neglected_strata(test: Evaluation, alpha: float) -> list[str]:
    """Those that fall below the target beyond chance, by Chernoff's bound."""
    table = test.tables.get("strata", {"stratum": [], "rows": [], "robust": []})
    surprising = math.log(max(len(table["rows"]), 1) / _FALSE_ALARM_RATE)
    return [
        f"{name!r} at {share:.1%}"
        for share, rows, name in sorted(zip(table["robust"], table["rows"], table["stratum"], strict=True))
        if share < 1 - alpha and rows * NAMED["kl"].between_coins(share, 1 - alpha) > surprising
    ]


def verdict(calibration: Calibration, own: Evaluation | None, test: Evaluation | None) -> Verdict:
    """From the evaluation on the calibration's `own` rows, and that on `test` rows, as far as there are any."""
    alpha = calibration.options.alpha
    target = f"{100 * (1 - alpha):.4g}%"
    is_alarmed, alarms = _alarms(test)
    if test is None:
        headline = f"Calibrated for {target} coverage, and not yet tested on new data"
        tone = "open"
        coverage = f"Not known yet. The target is {target}."
        advice = "Test on labelled data like that of deployment: `robust-cp test`, or `trainer.test` and then save."
    else:
        found = test.metrics["coverage"]
        chance = _STANDARD_ERRORS * math.sqrt(alpha * (1 - alpha) / test.rows)
        figures = f"It is {found:.1%} on {test.rows:,} test rows, for a target of {target}."
        if found >= 1 - alpha:
            headline = "Coverage is met on the test data"
            tone = "good"
            coverage = f"Yes. {figures}"
            advice = "Use these sets, and keep a `ShiftMonitor` on the deployment data."
            if is_alarmed:
                advice = "The sets held, but the data is changing. Keep checking labels, or use `predictor.online()`."
        elif found >= 1 - alpha - chance:
            headline = "Coverage is slightly below its target on the test data"
            tone = "open"
            coverage = f"Perhaps. {figures} With this many rows, chance alone can explain the gap."
            advice = "Test on more rows. If labels keep arriving, `predictor.online()` closes such a gap."
        else:
            headline = "Coverage is not met on the test data"
            tone = "bad"
            coverage = f"No. {figures}"
            advice = "Calibrate on labelled data from the new source, or follow it with `predictor.online()`."
        if found < 1 - alpha and (empty := too_many_empty(calibration, test.metrics["empty_rate"], test.rows)):
            advice = empty
        if tone != "bad" and (neglected := _neglected_strata(test, alpha)):
            headline = "Coverage is not met in every stratum of the test data"
            tone = "bad"
            coverage = f"Not in every stratum: {first_few(neglected)}. Overall it{figures.removeprefix('It')}"
            advice = "Calibrate with `strata` on labelled data from the new source, or use `predictor.online()`."
    if (warning := why_infinite(calibration)) is not None:
        headline = "Some or all of the sets say nothing"
        tone = "bad"
        advice = warning
    answers = {
        "Is coverage met?": f"{coverage} {_meaning_of_coverage(calibration)}",
        "How large are the sets?": _size(calibration, test or own),
        "Did an alarm fire?": alarms,
        "What next?": advice,
    }
    return Verdict(headline, tone, answers)
