"""From the group ids that users have to a number for each row."""

import hashlib
import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._arrays import is_missing
from lightning_robust_cp._tasks.shapes import LabelledOutputs, one_for_each_row

# Where groups come from.
BY_EXAMPLE = "example"
BY_IDS = "ids"


def number_of(name: object) -> int:
    """The same in every process and batch. Two of a million names collide with a chance under 1e-7."""
    if is_missing(name) or (isinstance(name, Real) and math.isnan(name)):
        raise ValueError("`groups` has missing ids. Give every row a group, if need be one of its own.")
    if isinstance(name, Real) and float(name).is_integer() and abs(float(name)) < 2**63:
        return int(name)  # type: ignore[call-overload]
    return int.from_bytes(hashlib.blake2b(str(name).encode(), digest_size=8).digest(), "little", signed=True)


def group_numbers(ids: object) -> Tensor:
    """An int64 for each id, in the shape of `ids`, which may be numbers, strings or dates."""
    if isinstance(ids, Tensor):
        if not ids.is_floating_point():
            return ids.detach().as_subclass(Tensor).long()
        ids = ids.detach().cpu().double().numpy()
    array = np.asarray(ids)
    if array.dtype.kind in "iub":
        return torch.from_numpy(array.astype(np.int64))
    numbers = [number_of(name) for name in array.ravel().tolist()]
    return torch.tensor(numbers, dtype=torch.int64, device="cpu").view(array.shape)


def with_groups(outputs: LabelledOutputs, groups: object) -> LabelledOutputs:
    """Give each row its group. `groups` is None, `"example"`, or an id for each example or each row."""
    if groups is None:
        return outputs
    device = outputs.preds.device
    if isinstance(groups, str):
        if groups != BY_EXAMPLE:
            raise ValueError(f"`groups` must be an id for each row, or 'example', got {groups!r}.")
        numbers = torch.arange(outputs.lead[0], device=device)
    else:
        numbers = group_numbers(groups).to(device)
    return outputs._replace(groups=one_for_each_row("groups", numbers, outputs.lead))
