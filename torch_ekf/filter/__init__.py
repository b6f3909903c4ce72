"""From rows to the filter's next state, on tensors alone."""
