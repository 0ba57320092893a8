"""A self-contained HTML page about a stored calibration."""

import base64
import math
import os
import re
from html import escape
from pathlib import Path

from lightning_robust_cp import _paths
from lightning_robust_cp._math.divergences import NAMED
from lightning_robust_cp._paths import PathLike
from lightning_robust_cp._tasks import TASKS
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.evaluation._tables import rho_grid
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._files import read_state
from lightning_robust_cp.predictor._storage import StoredState, from_state
from lightning_robust_cp.reporting import _tables
from lightning_robust_cp.reporting._media import html_table, pictures
from lightning_robust_cp.reporting._verdict import verdict
from lightning_robust_cp.scores._registry import BY_NAME, describe_score

_STYLE = """
:root { color-scheme: light dark; --text: #1b1f24; --page: #fff; --quiet: #57606a; --line: #d8dee4; --card: #f6f8fa;
  --good: #1a7f37; --bad: #cf222e; --open: #9a6700; }
@media (prefers-color-scheme: dark) {
  :root { --text: #e6edf3; --page: #111; --quiet: #a3adb8; --line: #3a414a; --card: #1c2128;
    --good: #56d364; --bad: #ff7b72; --open: #e3b341; }
  img { filter: invert(.933) hue-rotate(180deg); }
}
body { font: 16px/1.55 system-ui, sans-serif; color: var(--text); background: var(--page); max-width: 56rem;
  margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.2rem; border-bottom: 1px solid var(--line); font-size: 1.25rem; }
p { max-width: 46rem; } .quiet, figcaption { color: var(--quiet); font-size: .9rem; }
.verdict { background: var(--card); border-left: 5px solid; padding: .2rem 1rem .6rem; }
.verdict h2 { margin-top: .8rem; border: 0; } .verdict p { color: var(--text); margin: .6rem 0; }
.good { color: var(--good); } .bad { color: var(--bad); } .open { color: var(--open); }
.table { overflow-x: auto; margin: 1rem 0; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid var(--line); }
summary { cursor: pointer; margin-top: 1rem; font-weight: 600; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 2rem; }
figure { margin: 0; } figure.strata { grid-column: 1 / -1; } img { width: 100%; }
"""

_INTRODUCTION = (
    "A prediction set lists the answers that are plausible for an input: some labels, or an interval. Its size was "
    "calibrated, that is tuned, on labelled data that the model was not trained on."
)
_TERMS = (
    "A score says how badly an answer fits an input, and a set holds each answer whose score is at most a threshold. "
    "A shift is a change in the data. Robust sets allow for shifts up to a size that is called rho, and a divergence "
    "is the way in which that size is measured."
)
_FURTHER_SETS = {
    "adapted_coverage": "Adapted sets were sized to this data without its labels.",
    "online_coverage": "Online sets learned from its labels as they arrived.",
}
_CAPTIONS = {
    "coverage_vs_rho": "The coverage that is left after the worst shift of each size.",
    "size_vs_rho": "How large the sets would be for other choices of rho.",
    "worst_direction": (
        "The worst direction orders inputs from easy to hard. The worst slab is the stretch along it on which "
        "standard sets fail most."
    ),
    "rolling_coverage": "Coverage as the rows arrive. Online sets grow after a dip, to make up for the misses.",
    "alarms": "The first alarm is raised when the shift in the outputs exceeds rho by more than chance.",
    "set_sizes": "Large sets mark inputs that the model is unsure about. An empty set means that no answer fits.",
    "class_coverage": "The promise is for the average. A single class or target can fall below it.",
    "strata": "Coverage and size in each stratum. Standard sets have one threshold for all.",
    "coverage_history": "Coverage on the calibration rows after each validation epoch.",
    "set_size_history": "Set size after each validation epoch. At equal coverage, smaller is better.",
}


def _guaranteed(calibration: Calibration) -> str:
    options = calibration.options
    promise = calibration.scorer.promise.format(level=f"{100 * (1 - options.alpha):.4g}%")
    if options.per_class:
        promise += " of each class"
    if calibration.strata is not None:
        promise += " in each stratum that calibration saw"
    if calibration.weights is not None:
        promise += " from the reweighted distribution"
    units = "rows"
    if calibration.grouping is not None:
        promise += " from new groups, when each group counts once"
        units = "groups"
    if options.confidence is None:
        chance = "That is an average over calibration sets: this one may give a little more or less."
    else:
        chance = f"That holds for {100 * options.confidence:.4g}% of calibration sets."
    if calibration.rho == 0:
        shift = "new data is drawn as the calibration data was: rho is 0, which allows for no shift"
    else:
        shift = (
            f"the scores shift by no more than rho = {calibration.rho:.3g} in {calibration.divergence.name} divergence"
        )
    return (
        f"{promise}, provided that {shift}. {chance} It assumes that the {calibration.grouped.n:,} calibration {units} "
        "are independent, and that the model was not trained on them. Nothing is promised for a single example."
    )


def _estimated(calibration: Calibration) -> str:
    origin = {
        "fixed": "rho was set by hand. Whether the real shift stays within it is not known.",
        "adapted": "rho was fitted to unlabelled outputs, which cannot show changed labels on unchanged inputs.",
    }.get(
        calibration.rho_source,
        "rho was estimated from the validation data. It is a guess at the shift to come, not a guarantee, and a "
        "small validation set inflates it.",
    )
    return (
        f"{origin} A larger shift breaks the promise. If the same data also chose this checkpoint, coverage is "
        "slightly optimistic."
    )


def _bounds(calibration: Calibration) -> _tables.Table:
    standard = calibration.standard()
    radii = rho_grid(calibration)
    shown = sorted({*radii[::4], radii[-1], *(rho for rho in radii if rho == calibration.rho)})
    rows: list[list[object]] = []
    for rho in shown:
        rounded_down = [math.floor(1000 * sets.coverage_bound(rho) + 1e-9) / 1000 for sets in (standard, calibration)]
        rows.append([f"{rho:.3g}", *(f"{bound:.3f}" for bound in rounded_down)])
    return _tables.Table(["True shift", "Standard sets cover at least", "Robust sets cover at least"], rows)


def _without_own_code(stored: StoredState) -> Calibration:
    """No set is made for the report, so any score of the right task can stand in for a user's own."""
    if stored["score"]["name"] not in BY_NAME:
        stored = {**stored, "score": describe_score(TASKS[stored["task"]].default_score())}
    return from_state(stored, None, None)


def _figure(name: str, picture: bytes) -> str:
    source = base64.b64encode(picture).decode()
    caption = escape(_CAPTIONS[name])
    image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
    return f'<figure class="{name}">{image}<figcaption>{caption}</figcaption></figure>'


def _paragraph(text: str, lead: str = "") -> str:
    """Text in backticks is code."""
    marked = re.sub("`(.+?)`", r"<code>\1</code>", escape(text))
    return f"<p><strong>{lead}</strong> {marked}</p>" if lead else f"<p>{marked}</p>"


def _table(table: _tables.Table | None, folded_under: str | None = None) -> str:
    if table is None:
        return ""
    shown = f'<div class="table">{html_table(table)}</div>'
    return shown if folded_under is None else f"<details><summary>{folded_under}</summary>{shown}</details>"


def _stage(evaluation: Evaluation, history: list[dict[str, float]], names: list[str] | None) -> str:
    further = " ".join(text for key, text in _FURTHER_SETS.items() if key in evaluation.metrics)
    drawn = pictures(evaluation, history, names, for_page=True)
    parts = [
        _table(_tables.comparison(evaluation)),
        _paragraph(further) if further else "",
        f'<div class="figures">{"".join(_figure(*entry) for entry in drawn.items())}</div>',
        _table(_tables.class_coverage(evaluation, names), "The lowest coverage, by name"),
        _table(_tables.stratum_coverage(evaluation), "The strata with the lowest coverage"),
        _table(_tables.hardest_examples(evaluation, names), "The hardest examples in the worst slab"),
    ]
    return "".join(parts)


def render(state: StoredState, name: str) -> str:
    """The page about a callback's stored state, or about `{"predictor": ...}` alone."""
    stored = state["predictor"]
    calibration = _without_own_code(stored)
    own = None if state.get("evaluation") is None else Evaluation(**state["evaluation"])
    further = {stage: Evaluation(**found) for stage, found in state.get("further_evaluations", {}).items()}
    tests = [evaluation for stage, evaluation in further.items() if stage.startswith("test")]
    found = verdict(calibration, own, min(tests, key=lambda test: test.metrics["coverage"], default=None))
    answers = "".join(_paragraph(answer, question) for question, answer in found.answers.items())
    if len(tests) > 1:
        answers += _paragraph(f"Of {len(tests)} test loaders, this is the one with the lowest coverage.")

    sections = {
        "What is guaranteed": _paragraph(_TERMS) + _paragraph(_guaranteed(calibration)),
        "What is estimated": _paragraph(_estimated(calibration)),
    }
    if calibration.divergence.name in NAMED:
        sections["What is guaranteed"] += _table(_bounds(calibration))
    for stage, evaluation in further.items():
        title = "On the test data" if stage == "test" else f"On the loader {escape(stage)}"
        sections[title] = _stage(evaluation, [], state["class_names"])
    if own is not None:
        sections["On the calibration data"] = _paragraph(
            "These figures come from the rows that set the threshold. They describe the calibration, and are no test "
            "of it."
        ) + _stage(own, state["history"], state["class_names"])
    settings = {**_tables.settings(calibration), "score": stored["score"]["name"], "threshold": calibration.threshold}
    settings_table = _tables.Table(["Setting", "Value"], [list(item) for item in settings.items()])
    sections["Settings"] = _table(settings_table, "The options, as the callback names them")

    body = "\n".join(f"<h2>{title}</h2>\n{content}" for title, content in sections.items())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Prediction sets: {escape(name)}</title><style>{_STYLE}</style></head>\n"
        f'<body><h1>Prediction sets</h1><p class="quiet">{escape(name)}. {_INTRODUCTION}</p>\n'
        f'<section class="verdict {found.tone}"><h2>{found.headline}</h2>{answers}</section>\n{body}\n</body></html>\n'
    )


def write_report(
    checkpoint: PathLike,
    output: PathLike | None = None,
    *,
    prefix: str | None = None,
    weights_only: bool = True,
) -> Path | str:
    """Write one HTML page about the calibration in a checkpoint, or a shorter one about a saved predictor.

    A checkpoint that was saved after `trainer.test` also gives the test's results and alarms.

    Args:
        checkpoint: A Lightning checkpoint, or a file from `RobustPredictor.save`.
        output: The page. By default the checkpoint's path with `.html`.
        prefix: As for `RobustPredictor.load`.
        weights_only: As for `RobustPredictor.load`.

    Returns:
        The page's path, or as a string its URL.

    Raises:
        ValueError: If the file holds no usable calibration, or the page would overwrite it.
    """
    source = _paths.as_text(checkpoint).removesuffix("/")
    target = f"{os.path.splitext(source)[0]}.html" if output is None else _paths.as_text(output)
    if _paths.are_same(source, target):
        raise ValueError(f"The report would overwrite {source}. Choose another `output`.")
    page = render(read_state(source, prefix, weights_only), os.path.basename(source))
    _paths.write(target, page.encode())
    return target if _paths.is_url(target) else Path(target)
