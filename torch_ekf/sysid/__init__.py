"""System identification: from a measured record to a model, and its free run."""
