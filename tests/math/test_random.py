import pytest
import torch
from scipy import stats

from lightning_robust_cp._math.random import Stream, _mix_, first_half, first_halves, normal_rows, uniform


def test_the_mixer_is_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [value % 2**64 for value in _mix_(torch.arange(1, 4)).tolist()] == published


def test_draws_are_uniform_and_independent_across_rows_seeds_and_streams():
    index = torch.arange(20_000)
    draws = uniform(index, 0, Stream.SPLIT)
    others = [uniform(index + 1, 0, Stream.SPLIT), uniform(index, 1, Stream.SPLIT), uniform(index, 0, Stream.PHASES)]
    assert stats.kstest(draws, "uniform").pvalue > 1e-3
    assert all(stats.pearsonr(draws, other).pvalue > 1e-3 for other in others)


def test_normal_rows_do_not_depend_on_the_chunk():
    whole = normal_rows(slice(0, 100), 50, 0, Stream.DIRECTIONS, torch.device("cpu"))
    assert torch.equal(whole[30:], normal_rows(slice(30, 100), 50, 0, Stream.DIRECTIONS, torch.device("cpu")))
    assert stats.kstest(whole.flatten(), "norm").pvalue > 1e-3


def test_the_split_follows_the_index_not_the_position():
    index = torch.arange(101)
    assert first_half(index, 0).sum() == 50
    assert torch.equal(first_half(index.flip(0), 0), first_half(index, 0).flip(0))


@pytest.mark.parametrize("count", [1, 2, 101, 2**18 + 3])
def test_the_halves_of_many_seeds_are_those_of_each(count):
    asked = torch.randint(count, (50,))
    expected = torch.stack([first_half(torch.arange(count), seed)[asked] for seed in range(5)])
    assert torch.equal(first_halves(count, range(5), asked), expected)
