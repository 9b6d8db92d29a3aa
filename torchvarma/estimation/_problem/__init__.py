"""What is to be fitted: the structure, its restrictions, and checked, standardised data."""

from torchvarma.estimation._problem.problem import Coefficients, Problem
from torchvarma.estimation._problem.structure import Structure

__all__ = ["Coefficients", "Problem", "Structure"]
