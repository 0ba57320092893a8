"""Finds predictions, targets and embeddings in a step that was not written for the callback.

A step hands its predictions and targets to a loss or a metric, after any unscaling, masking, shifting or averaging.
So the callback watches the step, and reads those arguments. In the order in which the parts build on each other:

- `layers`, `containers`: finding and hooking modules; finding tensors in batches and outputs.
- `operations`, `lineage`, `trace`: a record of the tensor operations and layer calls of one batch.
- `compiled`, `scope`: what that record leaves out after the first batch, so that it runs at full speed.
- `replay`, `scale`: what those operations did to the rows, and to the values.
- `losses`, `pairs`, `choice`: the calls of losses and metrics, their rows, and which of them is meant.
- `outputs`, `doubts`: the model's own output, and whether it is safe to use where no known loss was seen.
- `plans`, `plan_from_loss`, `plan_from_output`, `planner`: how to read a batch, decided once for all like it.
- `reading`, `agreement`: what is stored about that decision, and holding later stages to it.
- `embeddings`, `examples`, `reader`: the rows of each validation or test batch. Start reading at `reader`.
- `predictions`: the same outputs during `trainer.predict`, which has no loss.
"""
