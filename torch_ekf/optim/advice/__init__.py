"""Warnings, each given once, about uses that would train badly without any error."""

from dataclasses import dataclass

from .added_terms import AddedTerms
from .learning_rate import StartingRate
from .raw_inputs import RawInputs


@dataclass
class Advice:
    rate: StartingRate
    inputs: RawInputs
    terms: AddedTerms


__all__ = ["AddedTerms", "Advice", "RawInputs", "StartingRate"]
