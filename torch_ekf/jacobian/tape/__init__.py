"""Tracing a module into a flat tape of arithmetic, for one sample and one time step.

`recorder` watches the module run. `rules` and `formulas` say what each operator does to the
scalars of a `graph`, and `tracing` turns the runs into a `Tape`, or refuses to.
"""

from .program import Tape, Untraceable

__all__ = ["Tape", "Untraceable"]
