import pytest
import torch

from lightning_robust_cp._math.numerics import places_of_largest


@pytest.mark.parametrize(("width", "count"), [(24, 24), (131, 24), (1000, 24), (5003, 10)])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_the_largest_entries_are_those_of_a_full_sort_also_with_ties(width, count, is_transposed):
    values = (30 * torch.randn(50, width, generator=torch.Generator().manual_seed(0))).round()
    values[0, -3:] = torch.inf
    values[1, 2:] = -torch.inf
    places = places_of_largest(values.T.contiguous().T if is_transposed else values, count)
    assert (places.diff() > 0).all()
    assert torch.equal(values.gather(1, places).sort().values, values.sort().values[:, -count:])
