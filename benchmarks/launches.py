"""The kernel launches and host waits of one default calibration, on the imitated accelerator of the tests."""

from benchmarks.measure import outputs
from lightning_robust_cp import calibrate, shift
from tests.devices.accelerator import DEVICE, Accelerator

CASES = ((1000, 256, None), (4000, 256, None), (16_000, 256, None), (4000, 256, 2), (1000, 2048, None))


def main() -> None:
    for rows, width, splits in CASES:
        data = outputs(rows, width)
        with Accelerator() as counts:
            calibrate(*(values.to(DEVICE) for values in data), rho=shift.RegressionDirection(splits=splits))
        print(f"{rows} x {width}, {splits or 'default'} splits:", end=" ")
        print(f"{counts.launches.total()} launches, {counts.waits.total()} waits")
