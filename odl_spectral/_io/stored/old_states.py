"""Bringing the solvers' states in checkpoints of earlier formats up to date."""

from ..._compute.arrays import sample_slice
from ..._solvers.state import add_prefix, extract_part, number_arrays
from ..._types import State

#: Entries that only the automatic methods before format 4 had. No solver continues from their states.
_EARLIER_AUTOMATIC_METHODS = ("solver: data term: anchors 0", "solver: direction")


def migrate_state(state: State, format_number: int) -> State:
    """Return a state that was stored in this format in the form that its solver takes.

    If its solver no longer exists, all that is returned is its images, as the entry "start".
    """
    if format_number == 1:
        is_primal_dual = "rho" in state
        return {"start": state["array0"]} if is_primal_dual else _migrate_ncpd_of_format_1(state)
    if format_number < 4 and any(name in state for name in _EARLIER_AUTOMATIC_METHODS):
        return {"start": state["solver: images"]}
    if format_number == 2 and "solver: steps: rho" in state:
        return state | add_prefix("solver", _migrate_primal_dual_of_format_2(extract_part(state, "solver")))
    return state


def _migrate_ncpd_of_format_1(state: State) -> State:
    """Name the arrays that format 1 only numbered: those of x, of y and of "ahead", and last the metrics."""
    solver = {}
    history = {}
    for name, value in state.items():
        if name.startswith("history "):
            history[name.removeprefix("history ")] = value
        elif not name.startswith("array"):
            solver[name] = value

    array_count = sum(name.startswith("array") for name in state)
    arrays = [state[f"array{number}"] for number in range(array_count)]
    primal_count = len(state["checked"])
    duals = arrays[primal_count:-1]
    dual_count = len(duals) // 2
    solver |= number_arrays("x", arrays[:primal_count])
    solver |= number_arrays("y", duals[:dual_count])
    solver |= number_arrays("ahead", duals[dual_count:])
    solver["metrics"] = arrays[-1]
    return add_prefix("solver", solver) | add_prefix("history", history)


def _migrate_primal_dual_of_format_2(solver: State) -> State:
    """Drop what format 2 had too much: it kept the marked duals whole, and a pull for the first of several priors."""
    migrated = dict(solver)
    for name, value in solver.items():
        if name.startswith("marked duals"):
            migrated[name] = value[sample_slice(value.shape)]
    if "prior: pulls" in solver:
        migrated["prior: pulls"] = solver["prior: pulls"][1:]
    return migrated
