"""Step times, start-up and memory, as ratios measured side by side."""
