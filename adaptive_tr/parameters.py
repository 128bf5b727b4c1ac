"""The tunable numbers of the interior-point method, each with the reason for its value.

"WB" marks the values of Wächter and Biegler (2006), and "NWW" those of Nocedal, Wächter and Waltz
(2009). All apply to the scaled problem. For a study, set one with an option such as
`"parameters.first_mu"`; their names may change with the method.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    """The symbols are those of docs/algorithm.md."""

    # The barrier problem.
    relaxation: float = 0.1  # of inequalities, times tol: it gives them an interior within tol
    kappa_d: float = 1e-5  # WB. It stops the logarithm from pushing a one-sided variable away
    s_max: float = 100.0  # WB. Multipliers beyond this scale the dual error, which grows with them
    kappa_sigma: float = 100.0  # μ over the least d·z. WB's 10¹⁰ lets a bound be forgotten
    cancelling: float = 1e6  # ‖y‖ over ‖Jᵀy‖, from which only the regularization has set y

    # The start.
    bound_push: float = 0.01  # WB. Nearer to a bound, the first steps are blocked
    most_push: float = 10.0  # of a variable on its bound, if the start's violation is large
    first_mu: float = 0.1  # WB
    estimates_y: float = 0.2  # of its terms: a violation up to which a first y is more than noise
    most_complementarity: float = 100.0  # of a first d·z, so that a distant bound does not set μ

    # A monotone μ falls to min(κ_μ·μ, μ^θ_μ) once E_μ ≤ κ_ε·μ, which is superlinear in the end.
    kappa_epsilon: float = 10.0  # WB
    kappa_mu: float = 0.2  # WB
    theta_mu: float = 1.5  # WB
    least_mu: float = 5e-4  # times tol: a twentieth of the d·z that the certificate allows

    # An adaptive μ.
    memory: int = 4  # NWW. Steps within which the error must fall, or the mode becomes monotone,
    monotone_start: float = 0.8  # NWW, with this part of the mean d·z
    mu_per_gap: float = 0.3  # below this part of the duality gap, iterates jam against bounds
    outlier: float = 10.0  # Gondzio's: the factor by which a d·z may differ from μ
    worthwhile: float = 1.02  # Gondzio's: the gain in step length that pays for a corrector

    # The pace of μ.
    run: int = 3  # steps of one kind that are no chance: settled ones lower μ, blocked raise it
    settled: float = 0.1  # times μ: a gap that the barrier's own error outweighs
    least_raise: float = 3.0  # of μ; less is not worth a new filter
    most_raise: float = 10.0  # of μ at once, since the change in f is only a rough guide
    raises: int = 20  # finite, so that μ is monotone in the end, as the theorem needs

    # Step lengths.
    tau_min: float = 0.99  # WB. The part of the way to a bound that a step may go
    long_step: float = 0.9  # as good as a full step: it needs no corrector, and no margin
    halved_step: float = 0.5  # the bounds, and not the model, have shaped a shorter one
    blocked_step: float = 0.05  # hardly any of it is left, so μ or δ_c must change
    slow_step: float = 0.01  # under curved constraints, restoration is faster than a run of these
    short_step: float = 1e-3  # no progress at all: thousands would be needed
    no_gain: float = 1e-6  # a part of θ so small that the linearised constraints conflict
    huge_step: float = 100.0  # times x: a few such steps wipe out the digits of a violation

    # The filter.
    gamma_theta: float = 1e-5  # WB. The margins are tiny, so that any real gain counts
    gamma_phi: float = 1e-8  # WB, and their η_φ for Armijo's condition
    s_phi: float = 2.3  # WB. s_φ > 2·s_θ keeps full steps acceptable near a solution
    s_theta: float = 1.1  # WB
    theta_range: float = 1e4  # WB. θ_max is the first θ times this, and θ_min the first θ over it
    most_growth: float = 10.0  # of θ in one step. More lets a step leave the constraints for good

    # Second-order corrections.
    corrections: int = 4  # WB. After a rejection, for as long as each lowers θ
    curved: float = 1.5  # θ over its linear prediction, from which one is tried at once
    corrected_step: float = 0.5  # the least α for that; the bounds have shaped a shorter step
    least_violation: float = 1e-10  # a smaller θ is not worth a solve

    # The composite step.
    zeta: float = 0.8  # Byrd, Hribar and Nocedal's: the normal step leaves room for the tangential

    # Progress.
    patience: int = 5  # idle steps, after which a saddle, a plateau or rounding is suspected
    short_steps: int = (
        10  # in a row, whose mean tells a stall. Fewer interrupt solves that would go on
    )
    idle_steps: int = 100  # without halving the error; nonconvex models need dozens
    restart_mu: float = 1e-3  # it lifts an iterate off its bounds, and keeps it in its basin
    setbacks: int = 3  # recoveries that gain nothing, after which another attempt does better
    least_gain: float = 1e-4  # the relative fall of an error or of f that counts as one
    out_of_scale: float = 1e6  # a weight that is off by this hides an error of 100·tol
    look: int = 80  # steps of a second look at a success; one that ends elsewhere is quick
    attempts: int = 4  # after the first, from the table in constrained/attempts.py
    rescalings: int = 4  # in one attempt, since each may show only a part of the true scales

    # Restoration.
    restoration_stalls: int = 4  # each gets a fresh start, until it gives up
    restored: float = 0.1  # the part of θ that it may leave; less wastes steps on feasibility
    restoration_steps: int = 20  # within which θ must fall by a tenth, if another attempt follows

    # Inertia correction, by WB's algorithm IC.
    first_delta_w: float = 1e-4  # WB
    first_growth: float = 100.0  # WB. Of δ_w, while nothing is known of its size,
    growth: float = 8.0  # WB, and afterwards
    decay: float = 3.0  # WB. From one step to the next,
    most_decay: float = 1e3  # and faster for as long as the first δ_w that is tried suffices

    # The end. Trying sooner saves steps where it succeeds, and costs factorizations where not.
    large_y: float = 30.0  # over the gradient. Where y is not unique, a barrier's drifts beyond it
    near: float = 1e-3  # the mean error from which the certificate is worth its cost
    first_polish: float = 1e-5  # the E₀ at which Newton's method on the active set is first tried,
    next_polish: float = 0.01  # and the factor by which it must fall before the next try
    polish_reach: float = 0.1  # of the size of x; a longer first step has the wrong active set
    polish_changes: int = 3  # of the active set within a step; each costs a factorization
