"""Try LOQO's rule for the barrier parameter against the two that are built in."""

import casadi_tr
from adaptive_tr.barrier import BarrierRule


class Loqo(BarrierRule):
    """Vanderbei and Shanno's (1999): the less central the iterate, the larger μ."""

    def next_mu(self, iterate, system):
        products = iterate.d * iterate.z
        xi = products.min() / products.mean()
        return 0.1 * min(0.05 * (1 - xi) / xi, 2) ** 3 * products.mean()


if __name__ == "__main__":
    rules = {"loqo": Loqo(), "adaptive": "adaptive", "monotone": "monotone"}
    methods = {name: {"barrier": rule} for name, rule in rules.items()}
    comparison = casadi_tr.compare(casadi_tr.problems.constrained(), methods)
    for name, share in comparison.solved_within(30).items():
        print(f"{name:10} solves {share:.0%} within 30 evaluations")
