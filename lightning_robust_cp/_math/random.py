"""Randomness as a pure function of a seed and an index.

No generator has state here, so a draw is the same for any batch size, number of processes, device and torch version.
Stored predictors depend on these values: never change them.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import chunks, exact_dtype, row_chunks, sort_rows_
from lightning_robust_cp._math.tracing import is_traced, stable_sort

_MULTIPLIER = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))  # a shift and a factor
_MOST_AT_ONCE = 2**18


class Stream(IntEnum):
    """Uses of one seed that must be independent of each other."""

    SPLIT = 1
    CALIBRATION = 2
    EVALUATION = 3
    PREDICTION = 4
    SUBSAMPLE = 5
    DIRECTIONS = 6
    FREQUENCIES = 7
    PHASES = 8
    SHIFTED = 9
    SUMMARY = 10
    EXAMPLE_ROW = 11
    FOLDS = 12
    DRAWS = 13
    HITS = 14
    CONDENSED = 15
    WEIGHTS = 16


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


def _mix_(bits: Tensor) -> Tensor:
    """The SplitMix64 output function of a counter, in place and in wrapping int64 arithmetic."""
    if not is_traced() and bits.is_cpu and bits.numel() > _MOST_AT_ONCE and bits.is_contiguous():
        for part in bits.view(-1).split(_MOST_AT_ONCE):  # each stays in the cache
            _mix_(part)
        return bits
    bits *= _signed(_MULTIPLIER)
    for shift, factor in _ROUNDS:
        bits ^= (bits >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        bits *= _signed(factor)
    return bits


def _offset(seed: int, stream: Stream) -> int:
    """What `_mix_` makes of a seed and a stream. One number is quicker to mix on the host."""
    bits = (seed * 64 + int(stream)) * _MULTIPLIER % 2**64
    for shift, factor in _ROUNDS:
        bits = (bits ^ bits >> shift) * factor % 2**64
    return _signed(bits)


def hashed(index: Tensor, seed: int, stream: Stream) -> Tensor:
    """A uniform int64 for each index. Distinct indices never collide."""
    return _mix_(index + _offset(seed, stream))


def uniform(index: Tensor, seed: int, stream: Stream) -> Tensor:
    """A draw from the open interval (0, 1) for each index."""
    dtype = exact_dtype(index.device)
    levels = 2**52 if dtype == torch.float64 else 2**23
    return hashed(index, seed, stream).bitwise_and_(levels - 1).to(dtype).add_(0.5).div_(levels)


def normal_rows(rows: slice, width: int, seed: int, stream: Stream, device: torch.device) -> Tensor:
    """Some rows of an endless float32 matrix of standard normal draws."""
    draws = torch.empty(rows.stop - rows.start, width, dtype=torch.float32, device=device)
    for part in row_chunks(draws):
        index = torch.arange((rows.start + part.start) * width, (rows.start + part.stop) * width, device=device)
        draws[part] = (2 * uniform(index, seed, stream) - 1).erfinv_().view(-1, width) * 2**0.5
    return draws


def first_half(index: Tensor, seed: int) -> Tensor:
    """A mask of `len(index) // 2` rows, chosen by the seed and the rows' indices alone."""
    keys = hashed(index, seed, Stream.SPLIT)
    middle = len(index) // 2
    return keys < keys.sort().values[middle : middle + 1]


def first_halves(count: int, seeds: Sequence[int], asked: Tensor) -> Tensor:
    """For each seed, whether each index that is `asked` for is in the `first_half` of all those below `count`."""
    offsets = torch.tensor([_offset(seed, Stream.SPLIT) for seed in seeds], device=asked.device)[:, None]

    def medians(offsets: Tensor) -> Tensor:
        """In place, since there may be an index for each pixel."""
        keys = torch.arange(len(offsets) * count, device=asked.device).view(len(offsets), count).remainder_(count)
        return sort_rows_(_mix_(keys.add_(offsets)))[:, count // 2 : count // 2 + 1].clone()

    parts = chunks(len(seeds), max(count, len(asked)), 2**20)
    return torch.cat([_mix_(asked + offsets[part]) < medians(offsets[part]) for part in parts])


def _bits_by_arithmetic(values: Tensor) -> Tensor:
    """`values.view(torch.int32)` of float32 values, as int64. A recorded graph cannot reinterpret bits."""
    powers = torch.tensor([2.0**power for power in range(-127, 129)], dtype=torch.float64, device=values.device)
    size = torch.minimum(values.double().abs(), powers[-1])  # infinity has the bits that 2^128 would
    exponent = (torch.maximum(size, powers[1]).log() / math.log(2)).round()
    place = exponent.long() + 127
    place = (place - (powers[place] > size).long()).clamp(min=1)
    bits = (place - 1) * 2**23 + (size / powers[place] * 2**23).long()
    is_negative = (values < 0) | (1 / values < 0)
    return bits - is_negative.long() * 2**31


def content_hash(rows: Tensor) -> Tensor:
    """An int64 for each row that depends on its values alone."""
    factors = _mix_(torch.arange(1, rows.shape[1] + 1, device=rows.device)) | 1
    if is_traced():  # of onnxruntime's sums, only the cumulative one is sure to wrap around
        return (_bits_by_arithmetic(rows.float()) * factors).cumsum(dim=1)[:, -1]
    return (rows.float().contiguous().view(torch.int32) * factors).sum(dim=1)


def separate_repeats(keys: Tensor) -> Tensor:
    """Make equal keys differ, by the order in which they occur. A key that occurs once is left as it is."""
    ordered, order = stable_sort(keys)
    places = torch.arange(keys.shape[0], device=keys.device)
    # Equal keys form a run, and a key's repeat is its distance from the start of its run.
    run = (ordered != ordered[(places - 1).clamp(min=0)]).long().cumsum(dim=0)
    start = places.scatter_reduce(0, run, places, "amin", include_self=False)[run]
    return keys.scatter(0, order, ordered + _mix_(places - start))
