import pytest
import torch

from lightning_robust_cp import calibrate, shift
from tests.devices.accelerator import DEVICE, Accelerator
from tests.helpers import classification


def counted(rows, splits, **options):
    data = classification(rows)
    rho = shift.RegressionDirection(splits=splits)
    with Accelerator() as counts:
        predictor = calibrate(*(values.to(DEVICE) for values in data), rho=rho, **options)
    assert predictor.threshold == pytest.approx(calibrate(*data, rho=rho, **options).threshold)
    return counts.launches.total(), counts.waits.total()


def test_the_imitation_counts_what_is_on_the_device_alone():
    with Accelerator() as counts:
        values = torch.arange(4.0, device=DEVICE)
        assert float(values[values > 1].cpu().sum()) == 5
        assert values.sum().item() == 6
    assert (counts.launches.total(), counts.waits.total()) == (4, 3)


@pytest.mark.parametrize("options", [{}, {"score": "aps", "max_growth": 2}], ids=["default", "recommended"])
def test_launches_and_waits_grow_with_neither_rows_nor_splits(options):
    launches, waits = counted(3000, 2, **options)
    for more in (counted(3000, 16, **options), counted(24_000, 2, **options)):
        assert more[0] <= 1.1 * launches
        assert more[1] <= waits + 2
