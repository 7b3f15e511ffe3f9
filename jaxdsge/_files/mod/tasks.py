"""What each of our commands does with a file's commands, blocks and options.

Each of those is applied, or known to be harmless, or refused by the reader of its part.
Whatever is on none of the lists here is named in a warning.
"""

from collections.abc import Collection
from typing import NamedTuple

from .command import not_run
from .keywords import NOT_RUN, RUN, SETTINGS, words
from .options import Options
from .scanner import Statement
from .source import line_numbers
from .state import State
from .syntax import parse_command

# These describe a command that is itself run or named.
DESCRIPTIONS = words(
    """unit_root_vars compilation_setup estimated_params priors estimated_params_init
    estimated_params_bounds estimated_params_remove shock_groups init2shocks osr_params
    osr_params_bounds optim_weights planner_objective conditional_forecast_paths matched_moments
    matched_irfs matched_irfs_weights ramsey_constraints occbin_constraints"""
)
# The others print, draw, save or check.
_HARMLESS_COMMANDS = DESCRIPTIONS | words(
    """check resid model_info model_diagnostics rplot dynatype dynasave dsample set_time
    save_params_and_steady_state write_latex_dynamic_model write_latex_static_model
    write_latex_original_model write_latex_steady_state_model"""
)

_DISPLAY = """nograph graph nodisplay graph_format noprint print nocorr nomoments nofunctions
    nodecomposition nodiagnostic tex verbosity console_mode debug dirname irf_plot_threshold
    dr_display_tol plot_priors posterior_graph posterior_nograph silent_optimizer mode_check
    mode_check_neighbourhood_size mode_check_symmetric_plots mode_check_number_of_points
    contemporaneous_correlation consider_all_endogenous consider_all_endogenous_and_auxiliary
    consider_only_observed selected_variables_only no_posterior_kernel_density smoother_redux"""
_ALGORITHMS = """maxit tolf tolx solve_tolx dynatol simul steady solve_algo stack_solve_algo
    markowitz homotopy_steps homotopy_force_continue no_homotopy robust_lin_solve threads
    minimal_solving_periods endogenous_terminal_period qz_zero_threshold k_order_solver aim_solver
    dr dr_algo dr_cycle_reduction_tol dr_logarithmic_reduction_tol dr_logarithmic_reduction_maxiter
    sylvester sylvester_fixed_point_tol lyapunov lyapunov_fixed_point_tol lyapunov_doubling_tol
    hp_ngrid filtered_theoretical_moments_grid use_dll block bytecode cutoff mfs no_static
    differentiate_forward_vars parallel_local_files balanced_growth_test_tol maxnumberofbytes
    all_values_required optim huge_number kalman_algo kalman_tol diffuse_kalman_tol lik_algo
    fast_kalman_filter analytic_derivation cova_compute use_penalized_objective_for_hessian
    use_univariate_filters_if_singularity_is_detected keep_kalman_algo_if_singularity_is_detected
    rescale_prediction_error_covariance no_init_estimation_check_first_obs opt_algo"""
# These only tune a simulation or a sampler, which `periods` or `mh_replic` asks for.
_SAMPLING = """drop simul_replic simul_seed conf_sig mh_conf_sig mh_nblocks mh_drop mh_jscale
    mh_init_scale mh_tune_jscale mh_tune_guess mh_recover sub_draws posterior_max_subsample_draws
    mcmc_jumping_covariance posterior_sampling_method posterior_sampler_options taper_steps
    geweke_interval raftery_lewis_diagnostics raftery_lewis_qrs"""
# The options of `dynare` itself, on a file's first line.
_PREPROCESSOR = """noclearall onlyclearglobals savemacro onlymacro linemacro nolinemacro nolog
    noemptylinemacro notmpterms nowarn warn_uninit console nointeractive nopathchange fast json
    minimal_workspace stochastic compute_xrefs params_derivs_order nocommutativity"""
_HARMLESS_OPTIONS = words(f"{_DISPLAY} {_ALGORITHMS} {_SAMPLING} {_PREPROCESSOR}")
_OF_THE_MODEL = words("linear nostrict nocheck homotopy_mode diffuse_filter") | words(
    "instruments planner_discount planner_discount_latex_name discretionary_tol"
)

_WITH_OPTIONS = words("steady check histval perfect_foresight_setup")

# Values at which an option asks for nothing that is not done anyway.
_IDLE = {"ar": ("0", "1"), "lik_init": ("1", "2", "3")} | dict.fromkeys(
    words(
        """periods replic forecast mh_replic prior_trunc one_sided_hp_filter bandpass_filter
        relative_irf bayesian_irf moments_varendo smoother filtered_vars"""
    ),
    ("0",),
)


class Task(NamedTuple):
    """One of our commands.

    Attributes:
        stops: the commands at the first of which the model is taken.
        applied: the options that it follows.
        unrelated: the blocks that do not bear on its answer.
    """

    name: str
    stops: frozenset[str]
    applied: frozenset[str]
    unrelated: frozenset[str] = frozenset()


# Blocks that change the likelihood. Dynare's is zero wherever a `_calibration` block is violated.
REFUSED_BLOCKS = words(
    "deterministic_trends filter_initial_state moment_calibration irf_calibration"
)
LIKELIHOOD_BLOCKS = REFUSED_BLOCKS | words("observation_trends heteroskedastic_shocks")

SOLVE = Task(
    "solve",
    stops=RUN | NOT_RUN,
    applied=words("order irf irf_shocks hp_filter loglinear pruning lmmcp endval_steady")
    | {"qz_criterium"},  # which has a warning of its own
    unrelated=LIKELIHOOD_BLOCKS | {"varexobs"},
)
ESTIMATE = Task(
    "estimate",
    stops=words("estimation"),
    applied=words(
        """first_obs nobs presample prefilter loglinear logdata mode_compute order datafile
        xls_sheet irf irf_shocks prior_trunc heteroskedastic_filter"""
    ),
    unrelated=LIKELIHOOD_BLOCKS,  # which come with the data, or are refused with them
)


def note_omissions(state: State, task: Task, run: Statement | None, done: Collection[str]) -> None:
    """Note what `task` leaves out in carrying out `run`.

    Args:
        done: options that it follows this time only, such as `periods` for a path.
    """
    _note_commands(state, task, run)
    _note_options(state, task, run, done)


def _note_commands(state: State, task: Task, run: Statement | None) -> None:
    is_path = run is not None and run.word in ("simul", "perfect_foresight_solver")
    applied = {"=", *SETTINGS} - (set() if is_path else {"perfect_foresight_setup"})
    left = [*(x for x in state.passed if x.word not in applied), *state.later]
    left = [x for x in left if x is not run and x.word not in _HARMLESS_COMMANDS | task.unrelated]
    if stop := next((x for x in left if x is state.passed[-1] and x.word in NOT_RUN), None):
        state.note(not_run(stop))
    note_not_run(state, [x for x in left if x is not stop])
    if state.unfinished is not None:
        state.note(f"Only one pass of the loop on line {state.unfinished.place.line} is run.")
    if state.shocks.moves and not is_path:
        line = state.shocks.moves[0].span.place.line
        state.note(f"The shocks by `periods` and `values` (line {line}) are not applied.")


def note_not_run(state: State, statements: list[Statement]) -> None:
    lines: dict[str, list[int]] = {}
    for statement in statements:
        assigned = statement.span.text.partition("=")[0].strip()
        name = f"{assigned} = ..." if statement.word == "=" else statement.word
        lines.setdefault(name, []).append(statement.whole.place.line)
    if lines:
        named = (f"`{name}` ({line_numbers([*dict.fromkeys(at)])})" for name, at in lines.items())
        state.note(f"Not run: {', '.join(named)}.")


def _note_options(state: State, task: Task, run: Statement | None, done: Collection[str]) -> None:
    options = state.declared.options | state.options
    for statement in [*(x for x in state.passed if x.word in _WITH_OPTIONS), *filter(None, [run])]:
        options |= parse_command(statement.span)[0]
    if left := unapplied(options, {*task.applied, *done}):
        state.note(f"These options are not applied: {', '.join(left)}.")


def unapplied(options: Options, applied: Collection[str]) -> list[str]:
    """The `options` that ask for something, and are neither harmless nor `applied`, with lines."""
    known = {*_HARMLESS_OPTIONS, *_OF_THE_MODEL, *applied}
    return [
        f"{name} (line {span.locate(name).line})"
        for name, (value, span) in options.items()
        if name not in known and " ".join(value) not in _IDLE.get(name, ())
    ]
