"""Delivers sets during `trainer.predict`."""

from collections.abc import MutableMapping
from dataclasses import replace

from torch import Tensor, nn

from lightning_robust_cp.callback._capture.containers import named_entry, nested_entry
from lightning_robust_cp.callback._capture.prediction import PredictCapture
from lightning_robust_cp.callback._capture.reading import Reading
from lightning_robust_cp.callback._capture.record.layers import find_layer
from lightning_robust_cp.callback._capture.record.watcher import Watcher
from lightning_robust_cp.callback._capture.take.embeddings import Embeddings, Need
from lightning_robust_cp.callback._notices import NO_WEIGHTS, Notices
from lightning_robust_cp.callback._options import CallbackOptions
from lightning_robust_cp.predictor import RobustPredictor
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._empty import are_empty, can_miss_by_being_empty, too_many_empty


class PredictedSets:
    """One loader's sets."""

    _examples = 0
    _empty: Tensor | float = 0.0  # an example counts by the share of its sets that are empty
    _transposed: RobustPredictor | None = None  # for classes in another dimension than the calibration's

    def __init__(
        self,
        model: nn.Module,
        loader: int,
        options: CallbackOptions,
        calibration: Calibration,
        reading: Reading,
        notices: Notices,
    ) -> None:
        self.sets: list[Tensor] = []
        self._options = options
        self._notices = notices
        layer = None if options.preds_layer is None else find_layer(model, "preds_layer", options.preds_layer)
        embeddings = None
        if calibration.scorer.needs_embeddings:
            name = options.embeddings_layer
            embeddings_layer = None if name is None else find_layer(model, "embeddings_layer", name)
            need: Need = "if returned" if reading.embeddings == "step" else "needed"
            embeddings = Embeddings(need, embeddings_layer, options.covariates_key, notices, reading.pools_embeddings)
        has_cells = calibration.task.cells != calibration.task
        columns = 1 if has_cells else calibration.scorer.columns
        cell_outputs = calibration.scorer.columns if has_cells else None
        covariates_key = None if embeddings is None else options.covariates_key
        needs_batch_order = any(key is not None for key in (options.strata_key, options.weight_key, covariates_key))
        tapped = layer, None if embeddings is None else embeddings.layer
        watcher = Watcher.shared(model, loader, tapped, reading.opened_heads)
        self._reader: PredictCapture | None = PredictCapture(
            watcher, layer, embeddings, reading, columns, cell_outputs, needs_batch_order, notices
        )

    def start_batch(self, batch: object) -> None:
        if self._reader is not None:
            self._reader.start(batch)

    def _strata_and_weights(self, calibration: Calibration, batch: object) -> dict[str, object]:
        strata_key, weight_key = self._options.strata_key, self._options.weight_key
        found = {}
        if calibration.strata is not None and strata_key is not None:
            found["strata"] = named_entry(batch, "strata_key", strata_key)
        if calibration.weights is not None:
            found["weights"] = None if weight_key is None else nested_entry(batch, weight_key)
            if found["weights"] is None:
                self._notices.warn(NO_WEIGHTS)
        return found

    def end_batch(self, predictor: RobustPredictor, outputs: object, batch: object, key: str, keep: bool) -> None:
        """Add the batch's sets to `outputs` under `key`, if that is a dict, and to `sets`, if they are to be kept."""
        if self._reader is None or (found := self._reader.read(outputs, batch)) is None:
            return
        class_dim = self._reader.class_dim
        if self._transposed is None and class_dim not in (None, predictor.calibration.class_dim):
            self._transposed = RobustPredictor(replace(predictor.calibration, class_dim=class_dim))
        predictor = self._transposed or predictor
        given = self._strata_and_weights(predictor.calibration, batch)
        try:
            sets = predictor(*found, **given)
        except ValueError as error:
            if not self._reader.is_roll_out:
                raise
            self._notices.warn(f"RobustConformalCallback gives no sets for the roll-out: {error}")
            self.close()
            return
        if can_miss_by_being_empty(predictor.calibration) and len(sets):
            self._empty = self._empty + are_empty(predictor.calibration, sets).float().mean() * len(sets)
            self._examples += len(sets)
        if isinstance(outputs, MutableMapping):
            outputs[key] = sets
        if keep:
            self.sets.append(sets.cpu())

    def warning_of_empty_sets(self, calibration: Calibration) -> str | None:
        return too_many_empty(calibration, float(self._empty) / max(self._examples, 1), self._examples)

    def close(self) -> None:
        """Remove the hooks, and let go of the model."""
        if self._reader is not None:
            self._reader.watcher.stop()
        self._reader = None
