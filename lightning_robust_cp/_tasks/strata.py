"""From the strata and weights that users have to a number for each row.

A stratum is known by its name as text. So 7, 7.0 and "7" are one stratum, and so is a date in any type or unit.
"""

import datetime
import math
import re
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._arrays import is_missing
from lightning_robust_cp._checks import as_work_tensor
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks.grouping import number_of
from lightning_robust_cp._tasks.shapes import Outputs, one_for_each_row

StratumNames = dict[int, str]  # by the stratum's number. A whole number that is its own name may be absent

_FLAGS = {0: "False", 1: "True"}
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def _name_of(entry: object) -> str:
    entry = entry.item() if isinstance(entry, Tensor) else entry
    is_no_time = isinstance(entry, np.datetime64 | np.timedelta64) and np.isnat(entry)
    if is_missing(entry) or is_no_time or (isinstance(entry, float | np.floating) and math.isnan(entry)):
        raise ValueError("`strata` has missing ids. Give every row a stratum, if need be one called 'unknown'.")
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        entry = entry.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(entry, datetime.date | np.datetime64):
        return str(np.datetime_as_string(np.datetime64(entry), unit="auto"))
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return f"{entry / np.timedelta64(1, 's')} s"
    if isinstance(entry, bytes):
        return entry.decode(errors="backslashreplace")
    is_whole_float = isinstance(entry, Real) and not isinstance(entry, Integral) and float(entry).is_integer()
    return str(int(entry)) if is_whole_float else str(entry)  # type: ignore[call-overload]


def _number_for(name: str) -> int:
    if name in _FLAGS.values():
        return int(name == "True")
    is_whole = _WHOLE_NUMBER.fullmatch(name) and -(2**63) <= int(name) < 2**63
    return int(name) if is_whole else number_of(name)


def stratum_numbers(ids: object) -> tuple[Tensor, StratumNames]:
    """An int64 for each id, in the shape of `ids`, and their names. Integer tensors stay on their device."""
    if isinstance(ids, Tensor):
        if not ids.is_floating_point():
            return ids.detach().long(), _FLAGS if ids.dtype == torch.bool else {}
        ids = ids.detach().cpu().to(torch.promote_types(ids.dtype, torch.float32)).numpy()
    array = np.asarray(ids, dtype=object if isinstance(ids, list | tuple) else None)
    if array.dtype.kind == "i":
        return torch.from_numpy(array.astype(np.int64)), {}
    if array.dtype.kind in "OUS":
        places: dict[object, int] = {}
        try:
            which = [places.setdefault(entry, len(places)) for entry in array.ravel().tolist()]
        except TypeError:
            raise ValueError("`strata` must be one number, string or date for each row, not lists of them.") from None
        distinct = list(places)
    else:  # numpy's own scalars print a float32 as it was written
        distinct, which = np.unique(array.ravel(), return_inverse=True)  # type: ignore[assignment]
    names = [_name_of(entry) for entry in distinct]
    numbers = np.array([_number_for(name) for name in names], dtype=np.int64)
    return torch.from_numpy(numbers[which].reshape(array.shape)), dict(zip(numbers.tolist(), names, strict=True))


def names_of(numbers: Tensor, names: StratumNames | None) -> StratumNames:
    """The names of just the strata that occur, by ascending number."""
    return {number: (names or {}).get(number, str(number)) for number in numbers.unique().tolist()}


def check_weights(weights: Tensor | None) -> None:
    if weights is None:
        return
    wrong = weights[~(weights.isfinite() & (weights >= 0))]
    if len(wrong):
        raise ValueError(
            f"`weights` must be finite and not negative, but {len(wrong)} are not, such as {float(wrong[0]):g}. Pass "
            "ratios of likelihoods, not their logarithms, and give a row that should not count the weight 0."
        )


def _for_each_row(name: str, values: Tensor, outputs: Outputs) -> Tensor:
    if values.ndim == 0:
        values = values.expand(outputs.lead[0])
    return one_for_each_row(name, values, outputs.lead)


def with_strata_and_weights(outputs: Outputs, strata: object, weights: object) -> Outputs:
    """Each is None, or has an entry for each example, one for each row, or a single one for all."""
    device = outputs.preds.device
    if strata is not None:
        numbers, names = stratum_numbers(strata)
        outputs = outputs._replace(strata=_for_each_row("strata", numbers.to(device), outputs), stratum_names=names)
    if weights is not None:
        exact = to_exact(as_work_tensor("weights", weights), device)
        outputs = outputs._replace(weights=_for_each_row("weights", exact, outputs))
    return outputs
