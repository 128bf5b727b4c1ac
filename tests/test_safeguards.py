"""Each safeguard of the constrained method has a model that needs it, or a test of its own."""

import pytest

from tests.safeguards import SWITCHES, is_clearly_worse, steps

# The family and the seed of a model that fails without it, or takes clearly more steps.
MODELS = {
    "restoration": ("pooling", 0),
    "relaxed complementarity": ("complementarity", 0),
    "margin after a short step": ("far_start", 7),
    "lower limit on z": ("equilibrium", 0),
    "delta_c for a blocked step": ("equilibrium", 1),
    "Levenberg and Marquardt's steps": ("equilibrium", 2),
    "mu above the gap": ("far_start", 3),
    "correction after a rejection": ("indefinite", 4),
    "less regularization of the rows": ("indefinite", 5),
    "scaling of variables": ("odd_units", 6),
    "correction before the first trial": ("packing", 7),
    "negative curvature in the hard case": ("packing", 7),
    "limit on short steps": ("pooling", 9),
    "delta_w from the radius": ("equilibrium", 10),
    "faster decay of delta_w": ("packing", 27),
    "limit on idle steps": ("odd_units", 12),
    "raising mu after blocked steps": ("pooling", 13),
    "Mehrotra's start": ("linear", 16),
    "limit on mu": ("indefinite", 17),
    "further attempts": ("equilibrium", 19),
    "natural scales": ("equilibrium", 19),
    "Gondzio's corrector": ("indefinite", 22),
    "limit on first multipliers": ("nearly_dependent", 22),
    "allowance for rounding": ("far_origin", 39),
    "Newton's direction near bounds": ("indefinite", 39),
    "square systems by blocks": ("odd_units", 39),
    "small z on distant bounds": ("pooling", 40),
    "lowering mu after settled steps": ("odd_units", 159),
    "damping of one-sided bounds": ("pooling", 45),
    "the Lagrangian as judge": ("far_origin", 131),
    "reduction": ("linear", 51),
    "Deuflhard's test": ("far_origin", 19),
    "monotone mode": ("odd_units", 61),
    "limit on the violation's growth": ("indefinite", 74),
    "the filter's memory": ("far_origin", 115),
}

# The test that fails under `pytest --without NAME`.
OTHER_TESTS = {
    "slower mu after a slow problem": "test_after_a_slow_barrier_problem_mu_falls_only_fivefold",
    "least gain of a step": "test_a_search_ends_when_its_steps_promise_next_to_nothing",
    "no huge step without gain": "test_an_infeasible_iterate_does_not_run_off_along_a_ray",
    "limit on conflicting steps": "test_a_run_of_poor_steps_is_a_stall",
    "recentring": "test_a_feasible_point_is_centred_for_a_larger_mu",
    "return from divergence": "test_after_divergence_the_method_returns_to_its_best_point",
    "limit on setbacks": "test_the_third_setback_ends_the_attempt",
    "restoration's patience": "test_a_restoration_that_gains_nothing_gives_up",
    "restoration's limit on short steps": "test_a_restoration_that_gains_nothing_gives_up",
    "polishing": "test_hs71_agrees_with_ipopt_and_holds_to_rounding",
    "smallest multipliers": "test_a_product_of_two_rows_ends_with_modest_multipliers",
    "end on a plateau": "test_a_level_objective_ends_the_solve_unless_at_a_saddle",
    "objective against the barrier": "test_few_terms_of_an_objective_outweigh_many_bounds",
    "delta_c for rows that conflict": "test_rows_that_conflict_get_a_modest_step_in_y",
    "return of the static regularization": "test_what_an_unstable_step_has_added_wears_off",
    "less static regularization": "test_a_flat_objective_gets_newtons_whole_step",
    "more static regularization": "test_an_unstable_factorization_gets_more_static_regularization",
    "relaxed inequalities": "test_inequalities_that_leave_no_interior_get_one",
    "accuracy in the rows": "test_newtons_step_meets_rows_whose_violation_the_gradient_dwarfs",
    "iterative refinement": "test_the_solution_and_the_inertia_are_those_of_the_whole_matrix",
    "pivoting": "test_a_degenerate_convex_program_takes_few_steps",
}


@pytest.mark.exact_start
@pytest.mark.parametrize("name", MODELS)
def test_a_model_needs_it(name):
    assert is_clearly_worse(steps(*MODELS[name], without=name), steps(*MODELS[name]))


def test_no_safeguard_is_left_out(request):
    assert sorted([*MODELS, *OTHER_TESTS]) == sorted(SWITCHES)
    text = "".join(path.read_text("utf-8") for path in request.path.parent.rglob("test_*.py"))
    assert [test for test in OTHER_TESTS.values() if f"def {test}(" not in text] == []
