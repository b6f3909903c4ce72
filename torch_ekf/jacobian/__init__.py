"""From a model and data to a prediction and its Jacobian."""
