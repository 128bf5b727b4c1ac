"""The second part of a method: how the model is minimised inside the region."""

from adaptive_tr.subproblem.base import Subproblem
from adaptive_tr.subproblem.dogleg import ClosedForm, ConicDogleg
from adaptive_tr.subproblem.exact import NearlyExact
from adaptive_tr.subproblem.steihaug import SteihaugCG

__all__ = ["ClosedForm", "ConicDogleg", "NearlyExact", "SteihaugCG", "Subproblem"]
