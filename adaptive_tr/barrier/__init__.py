"""The part that chooses the barrier parameter μ."""

from adaptive_tr.barrier.rules import Adaptive, BarrierRule, Mehrotra, Monotone

__all__ = ["Adaptive", "BarrierRule", "Mehrotra", "Monotone"]
