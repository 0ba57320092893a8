"""A roll-out in `predict` gets a warning, unless validation made one that is as long."""

import numpy as np
import pytest
import torch
from torch import nn

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import TOKENS, WIDTH, Stepping, batches, our_warnings
from tests.callback.capture.test_habits import CE, MSE, tokens
from tests.helpers import make_trainer


def rolled_out(m, b, feed):
    window, steps = b["seq"][:, 0], []
    for _ in range(TOKENS):
        steps.append(m.net(window))
        window = feed(window, steps[-1])
    return torch.stack(steps, dim=1)


def with_a_number(window, out):
    window = window.clone()
    window[0, -1] = float(out[0, 0])
    return window


FEEDS = {
    "values": lambda window, out: torch.cat([window[:, 1:], out[:, :1]], dim=1),
    "labels": lambda window, out: torch.eye(WIDTH)[out.argmax(1)],
    "through Python": lambda window, out: torch.eye(WIDTH)[torch.tensor(out.argmax(1).tolist())],
    "through numpy": lambda window, out: torch.from_numpy(np.hstack([window.numpy()[:, 1:], out.numpy()[:, :1]])),
    "as a number": with_a_number,
    "as a new tensor": lambda window, out: torch.eye(WIDTH)[window.new_tensor(out.argmax(1).tolist()).long()],
    "filled with a label": lambda window, out: torch.empty_like(window).fill_(out[0].argmax()),
    "full of a number": lambda window, out: torch.full(window.shape, out[0].argmax().item(), dtype=torch.float32),
}


def said_in_predict(step, predict, pack=dict):
    model, callback = Stepping(step, predict=predict, cell=nn.GRUCell(WIDTH, WIDTH)), RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, batches(), verbose=False)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches(pack=pack))
    return said, callback.predicted_sets


@pytest.mark.parametrize("feed", FEEDS)
def test_a_roll_out_in_predict_warns_unless_validation_rolled_out_too(feed):
    def predict(m, b):
        return rolled_out(m, b, FEEDS[feed])

    assert "roll-out" in said_in_predict(lambda m, b: CE(*tokens(m, b)), predict)[0][0]
    assert said_in_predict(lambda m, b: CE(predict(m, b).mT, b["tags"]), predict)[0] == []


def test_generated_labels_get_no_sets_and_one_pass_for_each_token_is_no_roll_out():
    def step(m, b):
        return CE(*tokens(m, b))

    (warning,), sets = said_in_predict(step, lambda m, b: rolled_out(m, b, FEEDS["labels"]).argmax(2))
    assert "gives none" in warning
    assert sets == []
    assert said_in_predict(step, lambda m, b: torch.stack([m.net(x) for x in b["seq"].unbind(1)], dim=1))[0] == []


def of_the_state(m, b, horizon):
    states = [m.cell(b["x"])]
    while len(states) < horizon:
        states.append(m.cell(b["x"], states[-1]))
    return m.reg(states[-1])


def of_the_output(m, b, horizon):
    window = b["x"]
    for _ in range(horizon):
        window = torch.cat([window[:, 1:], m.reg(window)], dim=1)
    return m.reg(window)


@pytest.mark.parametrize("forecast", [of_the_state, of_the_output])
@pytest.mark.parametrize(("validated", "predicted"), [(1, 3), (3, 12), (3, 3), (3, 2)])
def test_a_longer_horizon_than_validation_had_gets_a_warning(forecast, validated, predicted):
    def step(m, b):
        return MSE(forecast(m, b, validated)[:, -1], b["value"])

    said, sets = said_in_predict(step, lambda m, b: forecast(m, b, predicted)[:, -1])
    assert ["roll-out" in warning for warning in said] == [True] * (predicted > validated)
    assert sets


def through_the_input(m, b):
    state = None
    for token in b["seq"].unbind(1):
        state = m.cell(token, state)
    return m.net(state)


def with_longer_input(b):
    return {**b, "seq": b["seq"].repeat(1, 3, 1)}


def test_a_loop_through_a_longer_input_is_no_roll_out():
    said, sets = said_in_predict(lambda m, b: CE(through_the_input(m, b), b["y"]), through_the_input, with_longer_input)
    assert said == []
    assert sets


def test_a_checkpoint_that_stored_no_loops_warns_of_none_in_hidden_layers():
    model = Stepping(
        lambda m, b: CE(through_the_input(m, b), b["y"]), predict=through_the_input, cell=nn.GRUCell(WIDTH, WIDTH)
    )
    first, second = RobustConformalCallback(rho=0), RobustConformalCallback(rho=0)
    make_trainer(first).validate(model, batches(), verbose=False)
    state = first.state_dict()
    assert state["reading"].pop("loops") == {"cell": 1}
    second.load_state_dict(state)
    with our_warnings() as said:
        make_trainer(second).predict(model, batches())
    assert said == []


def test_a_roll_out_that_does_not_suit_the_predictor_leaves_predict_running():
    def predict(m, b):
        return torch.cat([of_the_output(m, b, horizon) for horizon in range(3)], dim=1)

    said, sets = said_in_predict(lambda m, b: MSE(m.reg(b["x"])[:, 0], b["value"]), predict)
    assert "gives no sets for the roll-out" in said[-1]
    assert sets == []


def test_the_last_step_does_not_stand_in_for_a_calibrated_roll_out():
    def logits(m, b):
        return rolled_out(m, b, FEEDS["labels"])

    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        said_in_predict(lambda m, b: CE(logits(m, b).mT, b["tags"]), lambda m, b: logits(m, b).argmax(2))
