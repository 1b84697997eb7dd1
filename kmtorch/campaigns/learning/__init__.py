"""Methods that learn: what they are trained on, and their training."""
