"""Ipopt's option names, so that a script written for it runs unchanged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

# Ipopt's name: ours, and what its values mean where they differ.
EQUIVALENT: Mapping[str, tuple[str, Mapping[str, Any] | None]] = {
    "max_wall_time": ("time_limit", None),
    "max_cpu_time": ("time_limit", None),
    "warm_start_init_point": ("warm_start", None),
    "hessian_approximation": ("hessian", {"exact": None, "limited_memory": "lbfgs"}),
}

IGNORED = frozenset(
    """
    accept_after_max_steps accept_every_trial_step acceptable_compl_inf_tol
    acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_iter acceptable_obj_change_tol
    acceptable_tol adaptive_mu_globalization alpha_for_y barrier_tol_factor bound_frac
    bound_mult_init_method bound_mult_init_val bound_push bound_relax_factor
    check_derivatives_for_naninf compl_inf_tol constr_mult_init_max corrector_type
    dependency_detector derivative_test derivative_test_tol diverging_iterates_tol dual_inf_tol
    expect_infeasible_problem fast_step_computation file_print_level fixed_mu_oracle
    fixed_variable_treatment grad_f_constant halt_on_ampl_error hessian_constant
    honor_original_bounds hsllib inf_pr_output jac_c_constant jac_d_constant
    jacobian_regularization_value least_square_init_duals least_square_init_primal
    limited_memory_initialization limited_memory_max_history limited_memory_update_type
    line_search_method linear_scaling_on_demand linear_solver linear_system_scaling
    ma27_la_init_factor ma27_liw_init_factor ma27_meminc_factor ma27_pivtol ma27_pivtolmax
    ma57_automatic_scaling ma57_pivot_order ma57_pivtol ma57_pivtolmax ma57_pre_alloc ma86_order
    ma86_u ma97_order ma97_u max_hessian_perturbation max_refinement_steps max_resto_iter max_soc
    mehrotra_algorithm min_refinement_steps mu_init mu_linear_decrease_factor mu_max mu_min
    mu_oracle mu_strategy mu_superlinear_decrease_power mu_target mumps_mem_percent
    mumps_permuting_scaling mumps_pivot_order mumps_pivtol mumps_pivtolmax mumps_scaling
    nlp_lower_bound_inf nlp_scaling_max_gradient nlp_scaling_method nlp_scaling_min_value
    nlp_upper_bound_inf option_file_name output_file pardisolib perturb_always_cd
    print_frequency_iter print_frequency_time print_info_string print_options_documentation
    print_timing_statistics print_user_options recalc_y required_infeasibility_reduction sb
    slack_bound_frac slack_bound_push start_with_resto tiny_step_tol timing_statistics wantsol
    warm_start_bound_frac warm_start_bound_push warm_start_mult_bound_push warm_start_mult_init_max
    warm_start_slack_bound_frac warm_start_slack_bound_push watchdog_shortened_iter_trigger
    """.split()
)
