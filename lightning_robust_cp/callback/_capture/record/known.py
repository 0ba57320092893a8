"""The losses, metrics and likelihoods whose arguments are known to be predictions and targets."""

import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache
from types import CodeType, FrameType
from typing import Any

from torch import distributions
from torchmetrics import Metric

from .functions import Args, Kwargs
from .graph import Call, Node
from .moments import centre_and_spread


class Compares(Enum):
    """What a comparison takes its predictions for."""

    CLASSES = auto()  # a score for each class
    LOGITS = auto()  # one logit for each target
    PROBABILITIES = auto()  # one probability for each target
    BINARY = auto()  # either of these two
    VALUES = auto()  # an estimate of each target
    QUANTILES = auto()  # one or more quantiles of each target
    SEQUENCES = auto()  # scores for a sequence that is not aligned with the target
    CENSORED = auto()  # the chance that the target is exceeded
    UNKNOWN = auto()


class Authority(Enum):
    """How surely a comparison shows what the author judges the model by, the surest first."""

    LOSS = auto()  # of torch
    METRIC = auto()  # a class of torchmetrics
    OWN_LOSS = auto()  # a likelihood, or written by hand
    OWN_CLASS = auto()  # a library's or the user's loss or metric, which may do anything with its arguments
    OWN_METRIC = auto()  # a function of torchmetrics, or an accuracy that is written by hand
    GUESS = auto()  # logits meet labels, and no softmax or sigmoid shows why


KNOWN = (Authority.LOSS, Authority.METRIC)
BY_MODULES = (Authority.METRIC, Authority.OWN_CLASS)
LOSSES = (Authority.LOSS, Authority.OWN_LOSS, Authority.OWN_CLASS)


@dataclass(eq=False, slots=True)
class Comparison:
    """A place where predictions are compared with targets. Until it is recorded, tensors stand for its nodes."""

    name: str
    compares: Compares
    authority: Authority
    preds: Any
    target: Any
    class_dim: int | None = None  # of the classes or quantiles, where that is known
    ignore_index: int | None = None
    weight: Any = None
    spread: Any = None
    result: Node | None = None  # what it gave, for each row if that was not reduced
    origin: Node | None = None  # of a term by hand: the step's own tensor that `preds` are taken from
    around: tuple[Call, ...] = ()
    is_by_hand: bool = False
    is_in_loss: bool = False  # as for a node
    serial: int = 0  # as that of a node
    end: int = 0  # of a loss or metric class: the serial at which that returned

    @classmethod
    def by_hand(cls, name: str, compares: Compares, preds: Node, target: Node, meeting: Node) -> "Comparison":
        found = cls(name, compares, Authority.OWN_LOSS, preds, target, result=meeting, is_by_hand=True)
        return replace(found, is_in_loss=meeting.is_in_loss)

    def encloses(self, other: "Comparison") -> bool:
        return other.result is not None and self.serial < other.result.serial < self.end

    @property
    def signature(self) -> Hashable:
        """The same for the same comparison in another batch. None if it has no rows."""
        return (self.name, self.preds.signature, self.target.signature) if self.preds.shape.numel() else None


IGNORED_BY_DEFAULT = -100  # by the losses of torch
PARTS = ("preds", "target", "spread", "weight")  # the tensors of a comparison

_FIRST_LOSSES = {
    **dict.fromkeys(("cross_entropy", "nll_loss", "multi_margin_loss"), Compares.CLASSES),
    **dict.fromkeys(("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss"), Compares.VALUES),
    **dict.fromkeys(("gaussian_nll_loss", "poisson_nll_loss"), Compares.VALUES),
    "binary_cross_entropy_with_logits": Compares.LOGITS,
    "binary_cross_entropy": Compares.PROBABILITIES,
    "ctc_loss": Compares.SEQUENCES,
}
# These often stand beside one of those, as a term of distillation.
_SECOND_LOSSES = {"kl_div": Compares.CLASSES, "multilabel_soft_margin_loss": Compares.LOGITS}
TORCH_LOSSES = _FIRST_LOSSES | _SECOND_LOSSES
# These regression metrics compare distributions or directions, not an estimate with its target.
_NOT_ESTIMATES = ("divergence", "cosine", "continuousranked")
_METRIC_ARGUMENTS = (("preds", "target"), ("preds", "targets"))
_MOST_OTHER_FRAMES = 5  # between an operation and the likelihood or metric that it belongs to


def comparison_by_loss(name: str, args: Args, kwargs: Kwargs) -> Comparison | None:
    compares = TORCH_LOSSES.get(name)
    if compares is None:
        return None
    preds, target, *_ = *args, *kwargs.values()  # `torch.nn.functional` hands these two on first, and the rest by name
    authority = Authority.LOSS if name in _FIRST_LOSSES else Authority.OWN_LOSS
    class_dim = None if name == "kl_div" else 1
    weight = args[2] if len(args) > 2 and compares is Compares.LOGITS else kwargs.get("weight")
    return Comparison(name, compares, authority, preds, target, class_dim, kwargs.get("ignore_index"), weight)


def _metric_compares(path: str, name: str) -> Compares:
    """For a class or a function of torchmetrics in the module at `path`."""
    name = name.lower().replace("_", "")
    if ".classification." in path and name.startswith("multiclass"):
        return Compares.CLASSES
    if ".classification." in path and name.startswith(("binary", "multilabel")):
        return Compares.BINARY
    is_estimate = ".regression." in path and not any(word in name for word in _NOT_ESTIMATES)
    return Compares.VALUES if is_estimate else Compares.UNKNOWN


def compares_of_class(kind: type) -> Compares:
    """Only the `update` methods of torchmetrics itself are known."""
    owner = next((base for base in kind.__mro__ if "update" in vars(base)), kind)
    is_theirs = issubclass(kind, Metric) and owner.__module__.startswith("torchmetrics.")
    return _metric_compares(owner.__module__, owner.__name__) if is_theirs else Compares.UNKNOWN


def comparison_by_module(module: Any, args: Args, kwargs: Kwargs) -> Comparison | None:
    """The first two arguments of a metric's `update`, or of a loss class."""
    given = [*args, *kwargs.values()]
    if len(given) < 2:
        return None
    compares = compares_of_class(type(module))
    authority = Authority.OWN_CLASS if compares is Compares.UNKNOWN else Authority.METRIC
    target = kwargs.get("target", given[1])
    if type(target) in (tuple, list) and target:  # a target with its weights
        target = target[0]
    ignored = module.ignore_index if isinstance(getattr(module, "ignore_index", None), int) else None
    return Comparison(type(module).__name__, compares, authority, kwargs.get("preds", given[0]), target, 1, ignored)


@cache
def _compares_of_code(code: CodeType) -> Compares:
    path = code.co_filename.replace("\\", ".").replace("/", ".")
    is_public = not code.co_name.startswith("_") and code.co_varnames[:2] in _METRIC_ARGUMENTS
    return _metric_compares(path, code.co_name) if is_public and "torchmetrics.functional" in path else Compares.UNKNOWN


def known_frame() -> FrameType | None:
    """The outermost running call of a likelihood or a functional metric. Being plain Python, they show nowhere else."""
    found = None
    frame: FrameType | None = sys._getframe(3)
    patience = _MOST_OTHER_FRAMES
    while frame is not None and patience:
        code = frame.f_code
        is_in_library = "distributions" in code.co_filename or "torchmetrics" in code.co_filename
        patience = _MOST_OTHER_FRAMES if is_in_library else patience - 1
        if code.co_name in ("log_prob", "cdf") and code.co_argcount > 1:
            owner = frame.f_locals.get("self")
            is_masking = "Masked" in type(owner).__name__  # as pyro's wrapper does, whose mask has to be seen
            found = frame if isinstance(owner, distributions.Distribution) and not is_masking else found
        elif "torchmetrics" in code.co_filename and _compares_of_code(code) is not Compares.UNKNOWN:
            found = frame
        frame = frame.f_back
    return found


def comparison_in_frame(frame: FrameType) -> Comparison:
    """The comparison that a `known_frame` makes. What this computes must be recorded."""
    given, code = frame.f_locals, frame.f_code
    target = given[code.co_varnames[1]]
    if code.co_name not in ("log_prob", "cdf"):
        found = Comparison(code.co_name, _compares_of_code(code), Authority.OWN_METRIC, given["preds"], target)
        return replace(found, class_dim=1, ignore_index=given.get("ignore_index"))
    density = given["self"]
    while isinstance(density, distributions.Independent):
        density = density.base_dist
    name = f"{type(density).__name__}.{code.co_name}"
    found = Comparison(name, Compares.VALUES, Authority.OWN_LOSS, None, target, class_dim=-1)
    form = "probs" if "probs" in vars(density) and "logits" not in vars(density) else "logits"
    is_one_draw = isinstance(density, distributions.Multinomial) and density.total_count == 1
    if is_one_draw or isinstance(density, distributions.Categorical | distributions.OneHotCategorical):
        return replace(found, compares=Compares.CLASSES, preds=getattr(density, form))
    if isinstance(density, distributions.Bernoulli):
        compares = Compares.LOGITS if form == "logits" else Compares.PROBABILITIES
        return replace(found, compares=compares, preds=getattr(density, form))
    found.preds, found.spread = centre_and_spread(density)
    return replace(found, compares=Compares.CENSORED) if code.co_name == "cdf" else found
