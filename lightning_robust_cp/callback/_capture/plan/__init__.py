"""Decides which tensors to take from all batches with the same graph. Start at `order.py`."""

from .doubts import meetings_of
from .order import find_pairs, make_plan
from .output import (
    are_close,
    arrange,
    column_hint,
    head_behind,
    named_outputs,
    outermost,
    output_of,
    plain_output,
    rows_of,
    shared_base,
    stand_in_for,
    usual_keys,
)
from .step import Hints, Plan, Step, Tap
from .uncompared import could_be_targets
