"""Finds predictions, targets and embeddings in a step that was not written for the callback.

It asks one question: where is a tensor from the model first compared with one from the batch? The folders answer it in
this order, and each uses only those before it:

1. `record`: keep the graph of a batch's tensor operations and layer calls. Later batches skip the model's body,
   and those that repeat a plain step need no graph at all.
2. `follow`: tell what a path through that graph does to rows and to values.
3. `compare`: find the comparisons in the graph, and choose the one that the model is judged by.
4. `plan`: decide, once for all batches with the same graph, which tensors to take.
5. `take`: take the rows of one batch by such a plan.

`validation.py` runs these for a validation or test loader, and `prediction.py` for `trainer.predict`. Start there.
"""
