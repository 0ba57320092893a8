"""The standard figures as PNG, and their way to TensorBoard and to a folder."""

import html
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lightning_robust_cp import _paths
from lightning_robust_cp._extras import require
from lightning_robust_cp.evaluation import Evaluation
from lightning_robust_cp.reporting import _plots
from lightning_robust_cp.reporting._tables import Table

if TYPE_CHECKING:
    from PIL.Image import Image
    from torch.utils.tensorboard import SummaryWriter

_PAGE_FIGURE_SIZE = (4.6, 3.7)  # small enough that its text can be read on a phone
_MARGINS = {"left": 0.14, "right": 0.97, "bottom": 0.13, "top": 0.82}


def png(*draws: Callable[..., object], for_page: bool = False, fits_margins: bool = True) -> bytes:
    """Figures side by side. pyplot is not used, so no window opens and the user's backend stays as it is.

    Fitting the margins to the labels takes more than half of the time.
    """
    width, height = _PAGE_FIGURE_SIZE if for_page else _plots.FIGURE_SIZE
    figure = require("matplotlib.figure").Figure(figsize=(width * len(draws), height), dpi=170 if for_page else 110)
    figure.set_layout_engine("constrained" if fits_margins else None)
    margins = None if fits_margins else _MARGINS
    for draw, ax in zip(draws, figure.subplots(1, len(draws), squeeze=False, gridspec_kw=margins)[0], strict=True):
        draw(ax=ax)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 6 if for_page else 1})
    return buffer.getvalue()


def pictures(
    evaluation: Evaluation,
    history: Sequence[Mapping[str, float]],
    class_names: Sequence[str] | None,
    for_page: bool = False,
) -> dict[str, bytes]:
    """Every figure that there is data for, by the name under which it is logged."""
    draws = {
        "coverage_vs_rho": partial(_plots.plot_coverage_vs_rho, evaluation),
        "size_vs_rho": partial(_plots.plot_size_vs_rho, evaluation),
    }
    if "direction" in evaluation.tables:
        draws["worst_direction"] = partial(_plots.plot_worst_direction, evaluation)
    if "online" in evaluation.tables:
        draws["rolling_coverage"] = partial(_plots.plot_rolling_coverage, evaluation)
    if "shift_exceeded" in evaluation.metrics:
        draws["alarms"] = partial(_plots.plot_alarms, evaluation)
    draws["set_sizes"] = partial(_plots.plot_set_sizes, evaluation)
    if "classes" in evaluation.tables or "targets" in evaluation.tables:
        draws["class_coverage"] = partial(_plots.plot_class_coverage, evaluation, class_names=class_names)
    if len(history) > 1:
        for metric in ("coverage", "set_size"):
            draws[f"{metric}_history"] = partial(_plots.plot_history, history, metric=metric)
    drawn = {
        name: png(draw, for_page=for_page, fits_margins=for_page or name == "class_coverage")
        for name, draw in draws.items()
    }
    if "strata" in evaluation.tables:
        sides = [partial(_plots.plot_strata, evaluation, of_sizes=of_sizes) for of_sizes in (False, True)]
        drawn = {"strata": png(*sides, for_page=for_page), **drawn}
    return drawn


def decode(picture: bytes) -> "Image":
    return require("PIL.Image").open(io.BytesIO(picture)).convert("RGB")


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def html_table(table: Table) -> str:
    header, *rows = table.cells()
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table><thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"


def to_tensorboard(
    writer: "SummaryWriter", key: str, drawn: Mapping[str, bytes], table: Table | None, step: int
) -> None:
    for name, picture in drawn.items():
        writer.add_image(f"{key}/{name}", np.array(decode(picture)), step, dataformats="HWC")
    if table is not None:
        writer.add_text(f"{key}/hardest_examples", html_table(table), step)


def to_folder(folder: str, drawn: Mapping[str, bytes], table: Table | None) -> None:
    for name, picture in drawn.items():
        _paths.write(_paths.join(folder, f"{name}.png"), picture)
    if table is not None:
        _paths.write(_paths.join(folder, "hardest_examples.csv"), table.as_csv())
