"""Recipes to copy. Each runs by itself: `python lightning_examples/<name>.py --help`."""
