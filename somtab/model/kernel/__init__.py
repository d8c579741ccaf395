"""The kernel head: a recipe switch (`model.kernel`) that is not part of the paper.

A short run teaches attention what single columns say, but not which combinations of columns matter. This head gets
that from closed-form layers, so that all that is left to learn is how to steer them:

- `basis` spreads each column over a few numbers: its value, rank, whitened value and ten parts of its range.
- `process` regresses the one-hot labels on them with a Gaussian process.
- `tuner` is a small network that sets the weight of every number, and revises it from the process's gradients.
- `readout` turns the process's predictions and the votes of near rows into logits.

All of it treats rows, columns and classes alike, whatever their order, and computes in float32. Besides the letters of
the `model` package, P counts the basis numbers of one column, F = M x P, and H is the head's hidden width.
"""
