"""Finds where the model meets the target. Start at `search.py`."""

from .choice import choose, prefer
from .layout import Layout, holds_labels, is_binary, main_entry
from .margin import depends_on_target, head_instead, without_margin
from .pair import Pair, targets_of
from .search import comparisons_in, pairs_among, signature_of
from .unsupported import refuse_misleading, refuse_unsupported
