"""Try a new radius rule against the papers' rules, with all other parts kept the same."""

import casadi_tr
from adaptive_tr.radius import RadiusRule


class Parabola(RadiusRule):
    """Go to where a parabola through the step's ratio has its minimum."""

    def update(self, trial, model):
        factor = 1 / max(2 - 2 * trial.ratio, 0.25)
        if not trial.accepted:
            return max(factor, 0.1) * trial.step_norm
        return max(factor * trial.step_norm, 0.5 * trial.radius)


rules = ["l_function", "r_function", "lambda_function", "step_function", "kamandi"]
methods = {"parabola": {"radius": Parabola()}} | {name: {"radius": name} for name in rules}
options = {"method": "btr", "hessian": "exact", "max_iter": 500}
comparison = casadi_tr.compare(casadi_tr.problems.mgh(), methods, options=options)
for name, share in comparison.solved_within(100).items():
    print(f"{name:16} solves {share:.0%} within 100 evaluations")
