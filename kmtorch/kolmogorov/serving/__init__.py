"""Using a trained model: lists, similar items, metrics and folding in."""
