"""The options of a Pyomo solve: vimodel's own, and PATH's under any of their spellings."""

import contextlib
import difflib
import logging
import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..errors import ModelError
from ..options import Options

LOG = logging.getLogger("pyomo.solvers")
COUNTERPARTS = {
    **dict.fromkeys(("convergence_tolerance", "convtol"), "tol"),
    **dict.fromkeys(("major_iteration_limit", "majiterlim"), "max_iter"),
    **dict.fromkeys(("time_limit", "timelimit", "timelim"), "time_limit"),
    **dict.fromkeys(("output", "outlev"), "output"),
}
# These count pivots, which vimodel does not make. But a limit of zero asks for no iterations.
PIVOT_LIMITS = {
    **dict.fromkeys(("cumulative_iteration_limit", "cumuliterlim"), "cumulative"),
    **dict.fromkeys(("minor_iteration_limit", "miniterlim"), "minor"),
}
# The names of PATH's option file, then those of its AMPL driver, then those of Pyomo and AMPL.
IGNORED = """
    chen_lambda crash_iteration_limit crash_merit_function crash_method crash_minimum_dimension
    crash_nbchange_limit crash_perturb crash_searchtype cumulative_iteration_limit
    domain_error_limit
    factorization_library_name factorization_method gradient_searchtype gradient_step_limit
    interrupt_limit lemke_rank_deficiency_iterations lemke_search_type lemke_start lemke_start_type
    merit_function minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs
    nms_memory_size nms_mstep_frequency nms_searchtype output_crash_iterations
    output_crash_iterations_frequency output_errors output_factorization_singularities
    output_final_degeneracy_statistics output_final_point output_final_point_statistics
    output_final_scaling_statistics output_final_statistics output_final_summary
    output_initial_point output_initial_point_statistics output_initial_scaling_statistics
    output_initial_statistics output_linear_model output_major_iterations
    output_major_iterations_frequency output_maximum_zero_listing output_minor_iterations
    output_minor_iterations_frequency output_model_statistics output_options output_preprocess_level
    output_restart_log output_time output_warnings preprocess proximal_perturbation restart_limit
    return_best_point

    crashchglim crashiterlim crashmethod crashmindim cumuliterlim debug lemkestart license logfile
    maxfwd miniterlim nmsmemsize nmsmstepfreq nmsreffactor nmssearchtype optfile outcrashiter
    outcrashiteraf outerrors outlinearmodel outmajiter outmajiterf outminiter outminiterf outoptions
    outwarnings proxpertur restartlim sideineq sqwarn statusfile version

    halt_on_ampl_error objno solver wantsol
""".split()  # noqa: SIM905
OWN = [option.name for option in fields(Options)]
SWITCHES = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}


def from_text(text: str) -> dict[str, Any]:
    """Options in the form ``"name=value name=value"``."""
    try:
        return dict(word.split("=", 1) for word in shlex.split(text))
    except ValueError:
        raise ModelError(f"Options in a string need the form name=value, not {text!r}.") from None


def translated(layers: list[Mapping[str, Any]], tee: bool) -> Options:
    """The options of a solve, from layers of which the later override the earlier."""
    chosen: dict[str, Any] = {}
    ignored: dict[str, None] = {}
    pivot_limits: dict[str, tuple[str, Any]] = {}
    for layer in layers:
        for name, value in layer.items():
            if meaning := name if name in OWN else COUNTERPARTS.get(_full_name(name)):
                chosen[meaning] = _typed(value)
            elif kind := PIVOT_LIMITS.get(_full_name(name)):
                pivot_limits[kind] = name, _typed(value)
            else:
                ignored[name] = None
    for name, value in pivot_limits.values():
        if value == 0:
            chosen["max_iter"] = 0
        else:
            ignored[name] = None
    wanted = chosen.pop("output", True)
    options = Options.parse({"verbose": bool(tee and wanted)} | chosen)
    if ignored:
        LOG.warning(
            "vimodel has no use for these options, and ignores them: %s", ", ".join(ignored)
        )
    return options


def _full_name(name: str) -> str:
    """PATH reads three letters of each word, in either case."""
    known, words = [*COUNTERPARTS, *IGNORED], str(name).lower().split("_")
    for full in sorted(known, key=len):
        parts = full.split("_")
        short = len(parts) == len(words) > 1 and all(
            len(word) >= min(3, len(part)) and part.startswith(word)
            for word, part in zip(words, parts, strict=True)
        )
        if short or parts == words:
            return full
    close = difflib.get_close_matches(str(name), OWN + known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The options are {OWN}, and PATH's."
    raise ModelError(f"Unknown option {name!r}. {hint}")


def _typed(value: Any) -> Any:
    """Scripts for PATH often give a number or a switch as text."""
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError):
        return float(value)
    return SWITCHES.get(value.lower(), value)
