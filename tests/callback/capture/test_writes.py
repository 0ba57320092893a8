"""Masks, labels and margins that a step writes in place, row by row or through a view."""

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    our_warnings,
    question,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import real_steps, real_tokens
from tests.helpers import make_trainer


def by_slices(values, real):
    for row, length in enumerate(real.sum(1)):
        values[row, length:] = 0


def by_slices_of_rows(values, real):
    for row, length in enumerate(real.sum(1).tolist()):
        values[row][length:] = torch.tensor(0.0)


def by_zeroing(values, real):
    for row, length in enumerate(real.sum(1)):
        values[row, length:].zero_()


def by_a_flat_view(values, real):
    values.view(-1)[~real.view(-1)] = 0


def by_a_factor_of_zero(values, real):
    values[~real] *= 0


BLANKS = [by_slices, by_slices_of_rows, by_zeroing, by_a_flat_view, by_a_factor_of_zero]
BLANKS += [lambda values, real: values[:, 1:].masked_fill_(~real[:, 1:], 0)]
BLANKS += [lambda values, real: values.view(-1).mul_(real.view(-1))]


def errors(m, b):
    return (m.reg(b["seq"])[..., 0] - b["series"]).abs()


@pytest.mark.parametrize("blank", BLANKS)
def test_losses_that_are_blanked_in_place_do_not_count(blank):
    def step(m, b):
        losses = F.cross_entropy(m.net(b["seq"]).mT, b["tags"], reduction="none")
        blank(losses, b["real"])
        return losses.sum()

    assert_read_quietly(Stepping(step), real_tokens)


@pytest.mark.parametrize("blank", BLANKS)
def test_a_mask_is_read_as_it_is_after_all_writes(blank):
    def step(m, b):
        mask = torch.ones(b["real"].shape)
        blank(mask, b["real"])
        return (errors(m, b) * mask).sum()

    assert_read_quietly(Stepping(step), real_steps)


@pytest.mark.parametrize("blank", [by_slices, by_slices_of_rows, by_a_flat_view])
def test_rows_whose_predictions_and_targets_are_both_blanked_do_not_count(blank):
    def step(m, b):
        preds, target = m.reg(b["seq"])[..., 0], b["series"].clone()
        blank(preds, b["real"])
        blank(target, b["real"])
        return F.mse_loss(preds, target)

    assert_read_quietly(Stepping(step), real_steps)


@pytest.mark.parametrize("write", [torch.Tensor.copy_, torch.Tensor.add_])
def test_errors_are_followed_into_a_buffer_that_is_filled_through_views(write):
    def step(m, b):
        buffer = torch.zeros(b["real"].shape)
        for time, column in enumerate(errors(m, b).T):
            write(buffer[:, time], column)
        return (buffer * b["real"]).sum()

    assert_read_quietly(Stepping(step), real_steps)


def test_errors_that_are_cut_and_padded_again_count_for_each_example():
    def step(m, b):
        return pad_sequence([row[:length] for row, length in zip(errors(m, b), b["real"].sum(1), strict=True)]).sum()

    assert_read_quietly(Stepping(step), real_steps)


def in_a_buffer(values, real):
    buffer = torch.zeros_like(values)
    for row, length in enumerate(real.sum(1)):
        buffer[row, :length] = values[row, :length]
    return buffer


@pytest.mark.parametrize(
    "pad", [in_a_buffer, lambda values, real: pad_sequence(values[real].split(real.sum(1).tolist()))]
)
def test_a_loss_on_predictions_and_targets_that_the_step_pads_alike_gets_a_warning(pad):
    model = Stepping(lambda m, b: F.mse_loss(pad(m.reg(b["seq"])[..., 0], b["real"]), pad(b["series"], b["real"])))
    with pytest.warns(UserWarning, match="If those are padding"):
        make_trainer(RobustConformalCallback(rho=0)).validate(model, batches(), verbose=False)


def row_by_row(labels):
    one_hot = torch.zeros(len(labels), CLASSES)
    for row, label in enumerate(labels):
        one_hot[row, label] = 1
    return one_hot


def through_rows(labels):
    one_hot = torch.zeros(len(labels), CLASSES)
    for row, label in enumerate(labels):
        one_hot[row][label] = 1
    return one_hot


def class_by_class(labels):
    one_hot = torch.zeros(len(labels), CLASSES)
    for label in range(CLASSES):
        one_hot[labels == label, label] = 1
    return one_hot


def through_a_flat_view(labels):
    one_hot = torch.zeros(len(labels), CLASSES)
    one_hot.view(-1)[CLASSES * torch.arange(len(labels)) + labels] = 1
    return one_hot


@pytest.mark.parametrize("one_hot", [row_by_row, through_rows, class_by_class, through_a_flat_view])
def test_all_rows_of_a_one_hot_target_from_a_loop_count(one_hot):
    model = Stepping(lambda m, b: -(m.net(b["x"]).log_softmax(1) * one_hot(b["y"])).sum())
    assert_read_quietly(model, lambda m, b: (m.net(b["x"]), b["y"]))


@pytest.mark.parametrize("one_hot", [through_rows, lambda labels: through_rows(labels.tolist())])
def test_a_margin_that_is_written_through_views_is_found(one_hot):
    def step(m, b):
        return F.cross_entropy(m.net(b["x"]) + m.reg(b["x"]) - 0.3 * one_hot(b["y"]), b["y"])

    assert "depend on the target" in question(Stepping(step))


def test_labels_that_a_loop_writes_as_numbers_are_those_of_the_loss():
    def step(m, b):
        labels = torch.zeros_like(b["y"])
        for row, label in enumerate(b["y"].tolist()):
            labels[row] = (label + 1) % CLASSES
        return -m.net(b["x"]).log_softmax(1).gather(1, labels[:, None]).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"]), (b["y"] + 1) % CLASSES))


def test_a_target_that_scales_the_predictions_through_views_is_found():
    def step(m, b):
        preds = m.reg(b["seq"])[..., 0]
        for row, target in zip(preds, b["series"], strict=True):
            row.mul_(target.abs().mean())
        return F.l1_loss(preds, b["series"])

    with pytest.warns(UserWarning, match="depend on the target"):
        make_trainer(RobustConformalCallback(rho=0)).validate(Stepping(step), batches(size=8, count=80), verbose=False)


def test_small_errors_that_are_multiplied_by_zero_still_count():
    def step(m, b):
        losses = errors(m, b)
        losses[losses < 0.5] *= 0
        return losses.mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.reg(b["seq"]).flatten(), b["series"].flatten()))


def without_outliers(losses):
    for row in range(len(losses)):
        if losses[row] > 1:
            losses[row] = 0
    return losses


def test_outliers_that_python_sets_to_zero_still_count():
    def meant(m, b):
        return m.reg(b["x"])[:, 0], b["scale"]

    model = Stepping(lambda m, b: without_outliers(F.l1_loss(*meant(m, b), reduction="none")).sum())
    assert_read_quietly(model, meant)


@pytest.mark.parametrize("convert", [torch.from_numpy, list, lambda array: array])
def test_rows_that_numpy_chooses_by_their_losses_get_a_warning(convert):
    def step(m, b):
        losses = (m.reg(b["x"])[:, 0] - b["scale"]).abs()
        return losses[convert(losses.numpy().argsort()[:30])].sum()

    model = Stepping(step)
    with pytest.warns(UserWarning, match="own output chooses those"):
        make_trainer(RobustConformalCallback(rho=0)).validate(model, batches(), verbose=False)


@pytest.mark.parametrize("dim", [0, 1])
def test_errors_that_a_loop_writes_into_the_output_get_a_warning(dim):
    def step(m, b):
        outputs, targets = m.net(b["x"]).movedim(dim, 0), b["teacher"].movedim(dim, 0)
        for part in range(len(outputs)):
            outputs[part] -= targets[part]
        return outputs.abs().mean()

    assert "loss counts other rows" in validate(Stepping(step), batches(size=8, count=40))[1][0]


@pytest.mark.parametrize(
    "total",
    [
        lambda ranked, order, real: (ranked * real[order]).sum(),
        lambda ranked, order, real: (ranked[order.argsort()] * real).sum(),
    ],
    ids=["sorted", "sorted and put back"],
)
def test_a_mask_on_sorted_losses_gets_a_warning(total):
    def step(m, b):
        return total(*(m.reg(b["seq"])[..., 0] - b["series"]).abs().flatten().sort(), b["real"].flatten())

    assert "may mask rows by the batch's 'real'" in validate(Stepping(step), rho=0)[1][0]


def over_windows(m, b, width=2, at_once=3):
    """As MONAI's sliding windows do: the model gets several at once, and buffers average their logits."""
    tokens = b["seq"]
    total, count = torch.zeros(*tokens.shape[:2], CLASSES), torch.zeros(tokens.shape[1], 1)
    for starts in torch.arange(tokens.shape[1] - width + 1).split(at_once):
        windows = torch.stack([tokens[:, start : start + width] for start in starts.tolist()])
        for start, logits in zip(starts.tolist(), m.net(windows), strict=True):
            total[:, start : start + width] += logits
            count[start : start + width] += 1
    return total / count


def test_windows_over_inputs_of_any_length_are_on_one_scale():
    def make_loader(seed):
        lengths = [3, 5, 4, 2, 5] if seed else [5, 3, 4, 4, 2]
        parts = zip(batches(seed), lengths, strict=True)
        return DataLoader([{key: b[key][:, :length] for key in ("seq", "tags")} for b, length in parts], None)

    def meant(m, b):
        return over_windows(m, b).flatten(0, 1), b["tags"].flatten()

    model = Stepping(lambda m, b: F.cross_entropy(*meant(m, b)), predict=over_windows)
    callback, said = assert_read_as(model, meant, make_loader=make_loader)
    with our_warnings() as said_in_predict:
        predicted = make_trainer(callback).predict(model, make_loader(2))
    for logits, sets in zip(predicted, callback.predicted_sets, strict=True):
        assert torch.equal(sets, callback.predictor(logits.flatten(0, 1)).view_as(sets))
    assert said == said_in_predict == []
