"""Keeps the graph of one batch. Start at `watcher.py`."""

from .deriving import apply
from .functions import BLANKING, DECIDING, JOINING, LINKS, ORDER_TESTS, Effect, TorchFunction, function_named
from .graph import (
    Call,
    Node,
    ancestry,
    before_reshaping,
    descendants,
    has_effect,
    map_operands,
    node_like,
    path_between,
    reachable,
)
from .known import Authority, Compares, Comparison
from .layers import HEAD_TYPES, column_dim, describe_layer
from .recording import Recording
from .watcher import Watcher
