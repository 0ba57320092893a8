"""Second attempts at an epoch's work: on the CPU, or without the embeddings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from lightning_robust_cp._math.devices import may_be_device_error
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.callback._collection.collector import Collected
from lightning_robust_cp.callback._notices import Notices

Result = TypeVar("Result")


@dataclass(frozen=True)
class Fallbacks:
    """Each warns when it has had to step in."""

    calibrating: CalibrationOptions
    notices: Notices

    def despite_embeddings(self, work: Callable[[LabelledOutputs], Result], data: Collected) -> Result:
        """Do `work` without the embeddings if it fails with them. That is for where they serve only figures."""
        rows = data.outputs
        processes = data.shard.processes
        try:
            with processes.failing_together():
                return work(rows)
        except (ValueError, RuntimeError) as error:
            can_go_without = rows.embeddings is not None and not self.calibrating.score_needs_embeddings
            can_move_to_cpu = any(processes.share(rows.preds.device.type != "cpu"))
            if not can_go_without or (may_be_device_error(error) and can_move_to_cpu):
                raise
            result = work(rows._replace(embeddings=None))
            self.notices.warn(
                f"RobustConformalCallback goes on without embeddings, and so without worst slabs. {error}"
            )
            return result

    def on_any_device(self, work: Callable[..., Result], *parts: Collected) -> Result:
        """Do `work` again on the CPU of every rank if the device of any lacks an operation or memory."""
        processes = parts[0].shard.processes
        try:
            with processes.failing_together():
                return work(*parts)
        except Exception as error:
            if not may_be_device_error(error):
                raise
            trouble = f"{type(error).__name__}: {error}"
        # Outside the `except`, whose traceback holds on to the device's memory.
        with processes.failing_together():
            result = work(*(part.cpu() for part in parts))
        self.notices.warn(
            "RobustConformalCallback failed on the model's device, and did its work on the CPU instead. "
            f"`store_on_cpu=True` does so from the start. {trouble}",
            topic="device",
        )
        return result

    def on_calibration_rows(self, work: Callable[[LabelledOutputs], Result], data: Collected) -> Result:
        return work(data.outputs) if self.calibrating.needs_embeddings else self.despite_embeddings(work, data)
