"""Rows and columns are matched by position. So tables whose labels say otherwise are refused.

They are not aligned, because a fresh table of predictions has the index 0, 1, 2... whatever rows they are for.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

ColumnLabels = Mapping[str, list[str]]  # by the name of the argument

_FEATURES = ("embeddings", "covariates", "unlabeled")  # their columns have nothing to do with those of outputs


def column_labels(**tables: Any) -> dict[str, list[str]]:
    """The column labels of those arguments that are tables of pandas, Polars or Arrow."""
    found = {}
    for name, table in tables.items():
        labels = getattr(table, "column_names", None) or getattr(table, "columns", None)
        if labels is not None:
            found[name] = [str(label) for label in labels]
    return found


def _is_reordered(first: Any, second: Any) -> bool:
    """Whether two indexes of pandas have the same labels in another order."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    return bool(first.isin(second).all() and second.isin(first).all())


def check_rows_agree(**tables: Any) -> None:
    indexes = {name: table.index for name, table in tables.items() if hasattr(getattr(table, "index", None), "nlevels")}
    for first, second in combinations(indexes, 2):
        if _is_reordered(indexes[first], indexes[second]):
            raise ValueError(
                f"`{first}` and `{second}` have the same index labels in another order, and rows are matched by "
                f"position. Align them with `{second}.loc[{first}.index]`. If the positions are right, pass "
                f"`{second}.to_numpy()`."
            )


def check_columns_agree(calibrated: ColumnLabels, **tables: Any) -> None:
    """Compare the tables with each other, and with the labels that were `calibrated`."""
    earlier = [(name, f"`{name}` in calibration", labels) for name, labels in calibrated.items()]
    for name, labels in column_labels(**tables).items():
        for other, described, expected in earlier:
            are_comparable = (name in _FEATURES) == (other in _FEATURES)
            if are_comparable and labels != expected and sorted(labels) == sorted(expected):
                place = next(place for place, label in enumerate(labels) if label != expected[place])
                raise ValueError(
                    f"`{name}` has the column labels of {described} in another order: column {place} is "
                    f"{labels[place]!r}, not {expected[place]!r}. Columns are matched by position, so put them in the "
                    "same order."
                )
        earlier.append((name, f"`{name}`", labels))


def check_tables_agree(calibrated: ColumnLabels, **tables: Any) -> None:
    """For arguments that describe the same rows."""
    check_rows_agree(**tables)
    check_columns_agree(calibrated, **tables)
