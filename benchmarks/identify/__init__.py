"""`identify` on every measured record, beside a validated ARX model."""
