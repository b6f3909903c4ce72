"""Forms of P: (error, H, R, Q) to (step, new P). They see tensors, never modules."""
