"""The solvers' states in checkpoints of earlier formats."""

import math

import numpy as np

from ..._compute.arrays import sampled
from ..._solvers.primal_dual.schedule import Schedule
from ..._solvers.state import numbered, part_of, prefixed
from ..._types import State


def migrated(state: State, version: int) -> State:
    if version == 1:
        return _from_format_1(state)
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
    if "data term: anchors 0" not in state:
        return state
    if "stage: images" not in state:  # the automatic method's pilot, which starts again from its images
        return state | {
            "images": state["relaxed images"],
            "direction": np.zeros_like(state["images"]),
            "steps": np.zeros((0, 2)),
        }
    # It took its edges 30, 40, 50 and 60 iterations after its start, and its tangent from images only on a finer grid.
    iteration, start = int(state["schedule: iteration"]), int(state["prior: part 0: start"])
    times = [start + wait for wait in (0, 30, 40, 50, 60) if not wait or start + wait <= iteration]
    marked = state["prior: part 0: marked duals 0"]
    if not state["schedule: exact"]:
        state |= {"schedule: exact": True, "schedule: share": Schedule.without_approach(0).share}
    return state | {
        "prior: part 0: timing": np.array([len(times) - 1, times[-1], math.inf]),
        "prior: part 0: marked duals 0": marked[:, :, sampled(marked.shape[2:])],
        "stage: share": np.float64(state["stage: iteration"] > 10),
        "stage: is_slow": np.True_,
    }
