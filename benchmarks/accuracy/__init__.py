"""Accuracy on measured data and generated plants, beside published results."""
