"""A distribution term in a training loss: the term, unlabelled batches, and the callback."""
