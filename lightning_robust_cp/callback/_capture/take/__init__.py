"""Takes the rows of one batch by a plan. Start at `selection.py`."""

from .agreement import check_agreement, with_link
from .batch import CapturedBatch, take_batch, take_like
from .embeddings import Embeddings
from .examples import Examples
from .selection import all_rows, select
