"""The solvers' states in checkpoints of earlier formats."""

from ..._compute.arrays import sampled
from ..._solvers.state import numbered, part_of, prefixed
from ..._types import State


def migrated(state: State, version: int) -> State:
    if version == 1:
        return _from_format_1(state)
    if version < 4 and ("solver: data term: anchors 0" in state or "solver: direction" in state):
        return {"start": state["solver: images"]}  # the automatic method of that time
    if version == 2 and "solver: steps: rho" in state:
        return state | prefixed("solver", _from_format_2(part_of(state, "solver")))
    return state


def _from_format_1(state: State) -> State:
    """Format 1 numbered its arrays. Those of NCPD keep their meaning; the default solver keeps only its images."""
    if "rho" in state:
        return {"start": state["array0"]}
    arrays = [state.pop(f"array{n}") for n in range(sum(name.startswith("array") for name in state))]
    history = {name.removeprefix("history "): state.pop(name) for name in list(state) if name.startswith("history ")}
    x, duals = arrays[: len(state["checked"])], arrays[len(state["checked"]) : -1]
    state |= numbered("x", x) | numbered("y", duals[: len(duals) // 2]) | numbered("ahead", duals[len(duals) // 2 :])
    return prefixed("solver", state | {"metrics": arrays[-1]}) | prefixed("history", history)


def _from_format_2(state: State) -> State:
    """The default solver kept its marked duals whole, and a pull for the first of several priors."""
    for name in (name for name in state if name.startswith("marked duals")):
        state[name] = state[name][sampled(state[name].shape)]
    if "prior: pulls" in state:
        state["prior: pulls"] = state["prior: pulls"][1:]
    return state
