"""Coverage after the worst shift."""

import math

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from lightning_robust_cp._checks import TensorLike, check_non_negative, resolve_divergence
from lightning_robust_cp._math.devices import sums_by
from lightning_robust_cp._math.divergences import DivergenceLike, coverage_after_shift
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._tasks import TaskName
from lightning_robust_cp._tasks.shapes import LabelledOutputs, as_matrix
from lightning_robust_cp.metrics._base import SetMetric

_FIELDS = 7
_PARTS = 3  # of an id. 22 bits are exact in float32
_NO_GROUP, _NAMED_GROUP, _NEW_GROUP = range(3)


class RobustCoverage(SetMetric):
    """The coverage that survives the worst shift within `rho`: `worst_case_coverage` of the observed coverage.

    With `rho=0` it is the plain share of targets that lie in their sets. Without any rows it is NaN.

    Args:
        rho: The size of the shift.
        divergence: What `rho` is measured in, as for `calibrate`.
        task: `"classification"` takes boolean sets (n, classes); `"regression"` takes bounds (n, 2);
            `"multilabel"` takes booleans in the target's shape, and gives the mean recall of rows with a true label.
        ignore_index: Rows with this class label are skipped.
        class_dim: Where per-token or per-pixel sets hold their classes, 1 or -1, if shapes leave that open.
        validate_args: Whether to check values, which waits for the device in each batch.
        ignore_nan: Targets that are NaN are skipped, cell by cell.
        per_target: For bounds (n, k, 2), give the coverage of the target that is covered worst.
        joint: For bounds (n, k, 2), count a row as covered only if all its targets are.

    Examples:
        >>> sets = torch.tensor([[True, False], [True, True], [False, True], [True, False]])
        >>> RobustCoverage(rho=0.06)(sets, torch.tensor([0, 1, 1, 1]))
        tensor(0.6000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0
    covered: Tensor
    total: Tensor
    sums: list[Tensor]
    strata: list[Tensor]  # the stratum of each line of `sums`, if there are any

    def __init__(
        self,
        rho: float = 0.0,
        divergence: DivergenceLike = "chi2",
        task: TaskName = "classification",
        *,
        ignore_index: int | None = -100,
        class_dim: int | None = None,
        validate_args: bool = True,
        ignore_nan: bool = False,
        per_target: bool = False,
        joint: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(
            task,
            ignore_index,
            class_dim,
            validate_args,
            ignore_nan=ignore_nan,
            per_target=per_target,
            joint=joint,
            **kwargs,
        )
        self.rho = check_non_negative("rho", rho)
        self.divergence = resolve_divergence(divergence)
        zero = torch.tensor(0)
        # Shares of several labels add up to fractions.
        self.add_state("covered", zero.clone() if self._task.cells == self._task else to_exact(zero), "sum")
        self.add_state("total", zero.clone(), "sum")
        self._add_lists()

    def _add_lists(self) -> None:
        # Flat float32 is the one kind of list that torchmetrics can gather when a process has none.
        for name in ("sums", "strata"):
            if name not in vars(self):
                self.add_state(name, [], dist_reduce_fx="cat")

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._add_lists()

    def update(
        self, sets: Tensor, target: Tensor, groups: TensorLike | None = None, strata: TensorLike | None = None
    ) -> None:
        """Add a batch.

        Args:
            sets: What the predictor gave.
            target: The targets.
            groups: The rows' groups, as for `calibrate`. Each then counts once, however it is spread over batches,
                and the metric's memory grows with their number.
            strata: The rows' strata, as for `calibrate`. The result is then that of the stratum that is covered worst.

        Raises:
            ValueError: If the shapes do not match, or a value is unusable.
        """
        outputs, counted = self._read(sets, target, groups=groups, strata=strata)
        task = self._task
        if self.per_target:
            counted = ~outputs.target.isnan()
            covered = task.covers_cells(outputs.preds, outputs.target) & counted
        else:
            counted = counted & task.has_target(outputs.target)
            covered = task.covers(outputs.preds, outputs.target, counted)
        if outputs.groups is not None or outputs.strata is not None or self.per_target:
            lines = _sums_by_group(covered, counted, outputs, are_new=isinstance(groups, str)).to(counted.device)
            self.sums.append(lines[:, :_FIELDS].flatten())
            if outputs.strata is not None:
                self.strata.append(lines[:, _FIELDS:].flatten())
        else:
            self.covered += covered.sum()
            self.total += counted.sum()

    def compute(self) -> Tensor:
        """Return the coverage after the worst shift, as a scalar.

        Raises:
            ValueError: If some batches had `groups` or `strata`, and others had none.
        """
        total = int(self.total)
        coverage = float(self.covered) / total if total else math.nan
        sums = _as_lines(self.sums, _FIELDS)
        strata = _as_lines(self.strata, _PARTS)
        if len(strata) and (total or len(strata) != len(sums)):
            raise ValueError("Some batches had `strata`, and others had none. Pass them with every batch.")
        if len(sums) and (total or 0 < (sums[:, 0] == _NO_GROUP).sum() < len(sums)):
            raise ValueError("Some batches had `groups`, and others had none. Pass them with every batch.")
        if len(sums):
            coverage = _worst_mean(torch.cat([sums, strata], dim=1) if len(strata) else sums)
        if not math.isnan(coverage):
            coverage = coverage_after_shift(min(coverage, 1.0), self.rho, self.divergence)
        return torch.tensor(coverage, dtype=torch.float32, device=self.total.device)


def _as_lines(state: list[Tensor], width: int) -> Tensor:
    return (dim_zero_cat(state) if len(state) else torch.zeros(0)).cpu().view(-1, width)


def _in_parts(ids: Tensor) -> Tensor:
    return torch.stack([(ids >> 22 * part) & (2**22 - 1) for part in range(_PARTS)], dim=1)[:, None]


def _sums_by_group(covered: Tensor, counted: Tensor, outputs: LabelledOutputs, are_new: bool) -> Tensor:
    """A line for each group, stratum and target: its kind, the target, the group's id, two sums, the stratum's id."""
    covered = as_matrix(covered).cpu().double()
    counted = as_matrix(counted).cpu().double()
    zeros = torch.zeros(len(counted), dtype=torch.int64, device="cpu")
    (groups, of_groups), (strata, of_strata) = (
        (zeros if ids is None else ids.cpu()).unique(return_inverse=True) for ids in (outputs.groups, outputs.strata)
    )
    pairs, which = (of_groups * len(strata) + of_strata).unique(return_inverse=True)
    lines = covered.new_zeros(len(pairs), covered.shape[1], _FIELDS + _PARTS)
    lines[..., 0] = _NO_GROUP if outputs.groups is None else _NEW_GROUP if are_new else _NAMED_GROUP
    lines[..., 1] = torch.arange(covered.shape[1], device="cpu")
    lines[..., 2:5] = _in_parts(groups[pairs // len(strata)])
    lines[..., 5].index_add_(0, which, covered)
    lines[..., 6].index_add_(0, which, counted)
    lines[..., _FIELDS:] = _in_parts(strata[pairs % len(strata)])
    return lines.float().flatten(0, 1)


def _worst_mean(lines: Tensor) -> float:
    """The mean coverage of the groups, for the target and stratum where that is lowest."""
    lines = lines[lines[:, 6] > 0].double()
    if len(lines) == 0:
        return math.nan
    _, pools = torch.cat([lines[:, 1:2], lines[:, _FIELDS:]], dim=1).unique(dim=0, return_inverse=True)
    # Lines of the same pool and id belong together, unless their groups were new in their batch.
    own_number = torch.arange(len(lines), device="cpu") * (lines[:, 0] == _NEW_GROUP)
    keys = torch.cat([pools[:, None], lines[:, 2:5], own_number[:, None]], dim=1)
    keys, which = keys.unique(dim=0, return_inverse=True)
    coverage = sums_by(which, lines[:, 5]) / sums_by(which, lines[:, 6])
    pools = keys[:, 0].long()
    return float((sums_by(pools, coverage) / pools.bincount()).min())
