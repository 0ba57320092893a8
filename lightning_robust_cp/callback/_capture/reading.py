"""How a loader's predictions were read. It is stored with a calibration, so that later stages can be held to it."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from .follow.recipe import Recipe
from .follow.scale import Scale

# The step returned them; the user named their layer; the model returned its head's output; or only a loss got them.
Source = Literal["step", "layer", "model", "loss"]
# The step returned them; a layer gave them; the batch holds them; or the predictions stand in for them.
EmbeddingSource = Literal["step", "layer", "batch", "predictions"]


@dataclass(frozen=True)
class Reading:
    """Where predictions and targets came from, and what the step had done to them."""

    source: Source
    heads: tuple[str, ...] = ()  # the layers that made the predictions. Empty if that is not known
    scale: Scale = Scale()  # noqa: RUF009  # how they differ from the outputs of those layers
    target_scale: Scale | None = None  # how the targets differ from the batch's. None if that is not known
    probabilities: bool | None = None  # whether the predictions are probabilities, if that is known
    is_judged: bool = True  # the step was seen to compare the two
    skips_rows: bool = False
    # Sets in `predict` are cut and transposed as the output is. Not so with the losses that 0.2.0 read without that.
    follows_rows: bool = False
    may_cut_input: bool = True  # the model may have got only a part of an entry of the batch
    is_within_heads: bool | None = None  # `scale` starts at a product with their weights, and not at their outputs
    embeddings: EmbeddingSource | None = None
    pools_embeddings: bool | None = None  # whether a layer's are averaged over tokens or pixels, if that is known
    score: str | None = None  # the one that the comparison implies, if it has a spread or several quantiles
    loops: dict[str, int] | None = None  # how often each layer's output flowed back into it, if that is known
    passes: int = 0  # how many of the whole model went into the predictions, or 0 if that is not known
    recipe: Recipe | None = None  # for the predictions, unless they are class scores just as the model gave them
    recipe_class_dim: int | None = None  # where what it makes has its classes or quantiles, if that needs saying

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Reading":
        target_scale = None if state["target_scale"] is None else Scale.from_state(state["target_scale"])
        return cls(**{**state, "scale": Scale.from_state(state["scale"]), "target_scale": target_scale})

    @property
    def opened_heads(self) -> tuple[str, ...]:
        """The layers that computed their own loss. Without a target they give an output, which may be scaled."""
        return self.heads if self.is_within_heads else ()

    def starts_earlier_than(self, other: "Reading") -> bool:
        return bool(self.is_within_heads) and other.is_within_heads is False

    def has_other_passes(self, passes: int) -> bool:
        """Whether both pool views or samples, in other numbers. A factor between their scales may then be that."""
        return min(self.passes, passes) > 1 and passes != self.passes

    def has_same_scale(self, other: "Reading") -> bool:
        if self.heads and other.heads:
            return self.scale.matches(other.scale)
        # Format version 1 stored no scale. Its predictions were never a loss's own.
        unknown, known = (other, self) if self.heads else (self, other)
        return unknown.source != "model" or known.source != "loss"

    def has_same_target_scale(self, other: "Reading") -> bool:
        first, second = self.target_scale, other.target_scale
        if first is None or second is None:
            return True
        if self.probabilities is not None:  # of labels, a clamp changes only the marks of padding
            first, second = first.without("clamp"), second.without("clamp")
        return first.matches(second)

    def layers_rolled_further(self, loops: Mapping[str, int], heads: Collection[str]) -> list[str]:
        """Those that have more `loops` than here. Formats 1 and 2 stored none, and are taken to have none of a head."""
        known = self.loops if self.loops is not None else {name: loops[name] for name in loops if name not in heads}
        return [name for name, count in loops.items() if count > known.get(name, 0)]

    def difference_from(self, calibration: "Reading") -> str | None:
        """In words, how this reading differs from the calibration's."""
        if self.heads and calibration.heads and self.heads != calibration.heads:
            return f"the predictions come from {list(self.heads)}, and in calibration from {list(calibration.heads)}"
        if self.starts_earlier_than(calibration):
            return f"the predictions are taken within {list(self.heads)}, and in calibration from the output"
        if not self.has_same_scale(calibration):
            return f"the head's output is taken as ({self.scale}), and in calibration as ({calibration.scale})"
        if not self.has_same_target_scale(calibration):
            return f"the target is taken as ({self.target_scale}), and in calibration as ({calibration.target_scale})"
        if calibration.has_other_passes(self.passes):
            return f"the predictions pool {self.passes} passes of the model, and in calibration {calibration.passes}"
        if layers := calibration.layers_rolled_further(self.loops or {}, self.heads):
            return f"'{layers[0]}' is fed its own output more often than in calibration"
        if calibration.skips_rows and not self.is_judged:
            return "no loss shows which rows count, and in calibration the step left some out"
        return None
