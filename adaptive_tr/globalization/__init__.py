"""The part that turns Newton's direction into a step that makes progress."""

from adaptive_tr.globalization.base import FullStep, Globalization
from adaptive_tr.globalization.line_search import LineSearch
from adaptive_tr.globalization.trial_step import TrialStep
from adaptive_tr.globalization.trust_region import TrustRegion

__all__ = ["FullStep", "Globalization", "LineSearch", "TrialStep", "TrustRegion"]
