"""Messages to the user, which would otherwise repeat with each batch or epoch."""

from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

NO_WEIGHTS = (
    "RobustConformalCallback finds no weights in this loader's batches, so the largest calibration weight stands in "
    "and the sets are larger than they need be. `weight_key` names them."
)


class Notices:
    """Says each thing once."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._informed: set[str] = set()
        self._warned: set[str] = set()

    def inform(self, predicate: str, topic: str | None = None) -> None:
        """Log a sentence whose subject is the callback, unless one on the same `topic` has been logged."""
        if (topic or predicate) not in self._informed:
            self._informed.add(topic or predicate)
            rank_zero_info(f"RobustConformalCallback ({self._prefix}) {predicate}.")

    def warn(self, message: str, topic: str | None = None) -> None:
        """Warn, unless this run has warned of the same `topic`, which by default is the message."""
        if (topic or message) not in self._warned:
            self._warned.add(topic or message)
            rank_zero_warn(message)

    def start_run(self) -> None:
        """Each call of `fit`, `validate`, `test` or `predict` gets its own warnings."""
        self._warned.clear()


class HeldNotices(Notices):
    """Holds back what is said about a loader that may yet be skipped, which then needs no word but that."""

    def __init__(self) -> None:
        self._predicates: dict[str, None] = {}
        self._warnings: dict[str, None] = {}

    def inform(self, predicate: str, topic: str | None = None) -> None:
        self._predicates[predicate] = None

    def warn(self, message: str, topic: str | None = None) -> None:
        self._warnings[message] = None

    def pass_on(self, notices: Notices) -> None:
        for predicate in self._predicates:
            notices.inform(predicate)
        for message in self._warnings:
            notices.warn(message)
