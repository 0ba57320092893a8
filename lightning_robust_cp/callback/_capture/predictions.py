"""Finds, in `predict_step`, the predictions on the scale that was calibrated. No loss shows them there."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp._checks import as_tensor
from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._tasks import REGRESSION
from lightning_robust_cp._tasks.classification import looks_like_probabilities
from lightning_robust_cp._tasks.shapes import columns_last
from lightning_robust_cp.callback._capture.agreement import with_link
from lightning_robust_cp.callback._capture.containers import Returned, tensors_in
from lightning_robust_cp.callback._capture.embeddings import EmbeddingReader
from lightning_robust_cp.callback._capture.errors import PREDICT_LINE, advise, ask
from lightning_robust_cp.callback._capture.lineage import Traced
from lightning_robust_cp.callback._capture.outputs import Output, named_outputs, outermost, output_of, plain_output
from lightning_robust_cp.callback._capture.plans import Step, select_output
from lightning_robust_cp.callback._capture.reading import Reading
from lightning_robust_cp.callback._capture.scale import Scale, output_scale
from lightning_robust_cp.callback._capture.scope import Scope
from lightning_robust_cp.callback._capture.trace import Trace, start_trace, stop_trace
from lightning_robust_cp.callback._notices import Notices

Getter = Callable[[object, Trace], Traced | None]


class _Candidate(NamedTuple):
    """A tensor of the first batch, and how to get it from what a later step returned or did."""

    traced: Traced
    get: Getter
    is_returned: bool
    is_explicit: bool = False


class Predicted(NamedTuple):
    preds: Tensor
    embeddings: Tensor | None


class _Choice(NamedTuple):
    candidate: _Candidate
    conversion: Scale
    needs_link: bool


def _returned_preds(outputs: object, trace: Trace) -> Traced | None:
    preds = Returned.of(outputs).preds
    if preds is None:
        return None
    return trace.keep(preds if isinstance(preds, Tensor) else as_tensor("preds", preds))


def _returned_at(keys: tuple[object, ...]) -> Getter:
    def get(outputs: object, trace: Trace) -> Traced | None:
        tensor = dict(tensors_in(outputs)).get(keys)
        return None if tensor is None else trace.keep(tensor)

    return get


def _tapped(output: Output) -> _Candidate:
    tap = output.tap
    assert tap is not None
    return _Candidate(output.traced, lambda _, trace: tap.read(trace), is_returned=False)


class PredictionReader:
    """Call `start` before each step of one loader, and `read` after it."""

    def __init__(
        self,
        model: nn.Module,
        layer: nn.Module | None,
        embeddings: EmbeddingReader | None,
        calibration: Reading,
        columns: int,
        notices: Notices,
    ) -> None:
        self._model = model
        self._layer = layer
        self._calibration = calibration
        self._columns = columns
        self._notices = notices
        self._embeddings = embeddings
        named = (layer, None if embeddings is None else embeddings.layer)
        self._scope = Scope(model, [module for module in named if module is not None])
        self._trace: Trace | None = None
        self._choice: _Choice | None = None

    def start(self, batch: object) -> None:
        if self._choice is None or not self._choice.candidate.is_returned or self._embeddings is not None:
            self._trace = start_trace(self._model, batch, self._scope)

    def stop(self) -> None:
        stop_trace(self._model)

    def read(self, outputs: object, batch: object) -> Predicted | None:
        """The batch's predictions as the predictor takes them, or None if the step skipped it.

        Raises:
            CaptureError: If nothing in the step is on the calibration's scale.
        """
        self.stop()
        trace = self._trace or Trace(None)
        self._trace = None
        if outputs is None and not trace.heads:
            return None
        if self._choice is None:
            self._choice = self._choose(outputs, trace)
            self._scope.narrow(trace.calls, trace.heads, trace.losses)
        candidate, conversion, needs_link = self._choice
        traced = candidate.get(outputs, trace)
        if traced is None:
            raise ask(
                "found predictions in the first batch of `predict_step`, but not in a later one", line=PREDICT_LINE
            )
        preds = conversion.apply(traced.value)
        if needs_link:
            matrix, dim = self._with_columns(preds)
            preds = with_link(matrix, dim, probabilities=bool(self._calibration.probabilities)).reshape(preds.shape)
        return Predicted(preds, self._embeddings_of(preds, traced, Step(batch, trace, Returned.of(outputs))))

    def _embeddings_of(self, preds: Tensor, traced: Traced, step: Step) -> Tensor | None:
        """One for each element of the predictions of a regression, whose score needs them."""
        if self._embeddings is None:
            return None
        preds = torch.atleast_1d(preds)
        if self._calibration.embeddings == "predictions":
            matrix: Matrix | None = preds.reshape(-1, 1)
        else:
            no_target = step.trace.keep(torch.zeros_like(preds))
            matrix = self._embeddings.read(step, [select_output(step, traced, no_target, REGRESSION, None)])
        if matrix is None:
            line = 'return {"preds": preds, "embeddings": features}'
            raise ask("needs the embeddings for 'learned_spread', and cannot find them in `predict_step`", line=line)
        lead = columns_last(preds, 1, -1)[0].shape[:-1]
        return dense(matrix).view(*lead, matrix.shape[1])

    def _with_columns(self, preds: Tensor) -> tuple[Tensor, int]:
        if self._columns == 1:
            return preds[..., None], -1
        return preds, -1 if preds.shape[-1] == self._columns else 1

    def _model_outputs(self, trace: Trace, returned: list[_Candidate]) -> list[_Candidate]:
        """What the model gave the step. Of several passes, only those that went into what the step returned."""
        used = {call for candidate in returned for call in candidate.traced.node.layers}
        heads = [head for head in trace.heads if head.name in self._calibration.heads] or trace.heads
        heads = [head for head in heads if head in used] or heads
        if self._layer is not None:
            outputs = named_outputs(self._layer, trace)
            outputs = [output for output in outputs if set(heads) & output.traced.node.layers] or outputs
            return [_tapped(output) for output in outputs] if len(outputs) == 1 else []
        plain = plain_output(heads, trace)
        models = {outermost(head) for head in heads}
        if plain is not None or len(models) != 1 or not self._calibration.heads:
            return [] if plain is None else [_tapped(plain)]
        (model,) = models
        return [_tapped(output_of(model, keys, "model", trace)) for keys in model.outputs if model.module is not None]

    def _candidates(self, outputs: object, trace: Trace) -> list[_Candidate]:
        """The most explicit first."""
        source = self._calibration.source
        preds = _returned_preds(outputs, trace)
        explicit = [] if preds is None else [_Candidate(preds, _returned_preds, True, is_explicit=True)]
        returned = [
            _Candidate(trace.keep(tensor), _returned_at(keys), True, is_explicit=source == "step" and not keys)
            for keys, tensor in tensors_in(outputs)
        ]
        own = self._model_outputs(trace, explicit + returned)
        returned = [candidate for candidate in returned if candidate.traced.node.is_float]
        return explicit + (own + returned if source in ("model", "layer") else returned + own)

    def _scale_of(self, candidate: _Candidate) -> Scale:
        scale = output_scale(candidate.traced.node)
        return scale if self._calibration.probabilities is None else scale.without_link()

    def _is_probabilities(self, candidate: _Candidate) -> bool:
        if self._columns == 1:
            return output_scale(candidate.traced.node).has_sigmoid
        values, dim = self._with_columns(candidate.traced.value)
        return looks_like_probabilities(values.movedim(dim, -1).reshape(-1, values.shape[dim]))

    def _converted(self, candidate: _Candidate) -> _Choice | None:
        """How to take a tensor to the calibration's scale, if that can be done exactly."""
        calibration = self._calibration
        scale = self._scale_of(candidate)
        conversion = scale.conversion_to(calibration.scale)
        if conversion is None or not candidate.traced.node.layers or not len(candidate.traced.node.shape):
            return None
        if calibration.probabilities is None:
            return _Choice(candidate, conversion, needs_link=False)
        is_probabilities = self._is_probabilities(candidate)
        if is_probabilities and not conversion.is_unchanged:
            return None
        return _Choice(candidate, conversion, needs_link=is_probabilities != calibration.probabilities)

    def _choose(self, outputs: object, trace: Trace) -> _Choice:
        calibration = self._calibration
        candidates = self._candidates(outputs, trace)
        explicit = next((candidate for candidate in candidates if candidate.is_explicit), None)
        if calibration.heads:
            choices = [choice for choice in map(self._converted, candidates) if choice is not None]
            if explicit is not None and not explicit.traced.node.layers:  # it cannot be traced, so it is trusted
                choices = []
            if choices:
                choice = min(choices, key=self._distance)
                self._warn_about(choice, candidates)
                return choice
        elif explicit is None and calibration.source != "step" and candidates and not candidates[0].is_returned:
            return _Choice(candidates[0], Scale(), needs_link=False)

        expected = f"the output of {list(calibration.heads)} ({calibration.scale})"
        if not calibration.heads:
            expected = (
                "the predictions that `validation_step` returned" if calibration.source == "step" else "the model"
            )
        is_traced = explicit is not None and bool(calibration.heads and explicit.traced.node.layers)
        if explicit is None or (is_traced and self._scale_of(explicit).is_unchanged):
            raise ask(f"was calibrated on {expected}, and needs the same from `predict_step`", line=PREDICT_LINE)
        if is_traced:
            self._notices.warn(
                f"RobustConformalCallback was calibrated on {expected}, but `predict_step` returns predictions that "
                f"are made otherwise ({self._scale_of(explicit)}). The sets are valid only if both are the same."
            )
        return _Choice(explicit, Scale(), needs_link=False)

    def _distance(self, choice: _Choice) -> tuple[bool, bool]:
        return choice.candidate.traced.node.head_names != self._calibration.heads, not choice.conversion.is_unchanged

    def _warn_about(self, choice: _Choice, candidates: list[_Candidate]) -> None:
        calibration = self._calibration
        heads = choice.candidate.traced.node.head_names
        if heads != calibration.heads:
            cause = (
                f"was calibrated on the output of {list(calibration.heads)}, but `predict_step` runs {list(heads)}, "
                "so the sets may be wrong"
            )
            self._notices.warn(advise(cause, line=PREDICT_LINE))
        # Sets of labels mean the same on any scale. Intervals do not.
        is_regression = calibration.probabilities is None
        shown = [c for c in candidates if c.is_returned and c.traced.node.layers and (is_regression or c.is_explicit)]
        if shown and not any(self._scale_of(candidate).matches(calibration.scale) for candidate in shown):
            self._notices.warn(
                f"RobustConformalCallback gives sets on the scale that it calibrated: the output of "
                f"{list(calibration.heads)} ({calibration.scale}). `predict_step` returns another "
                f"({self._scale_of(shown[0])}). For sets on that scale, return its predictions and targets from "
                "`validation_step`, and validate again."
            )
