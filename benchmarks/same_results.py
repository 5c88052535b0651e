"""Whether two checkouts give the same numbers, as a change that only rearranges the code must.

Run `record` with the other checkout first on PYTHONPATH, and then `compare` with this one. The cases are in
`same_results_cases.py`, and use only the public interface.
"""

import argparse
import fnmatch
import time
import warnings
from pathlib import Path

import numpy as np
from same_results_cases import CASES

import odl_spectral as osp


def run_case(name):
    """The arrays that a case gives by name, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", osp.SpectralWarning)
        values = CASES[name]()
    values["warnings"] = [str(one.message) for one in caught if one.category is osp.SpectralWarning]
    return {key: np.asarray(value) for key, value in values.items()}


def describe_difference(ours, theirs):
    """None for identical arrays, and otherwise by how much they differ."""
    if ours.shape != theirs.shape or ours.dtype.kind == "U":
        return None if np.array_equal(ours, theirs) else f"{str(ours)[:600]} against {str(theirs)[:600]}"
    if np.array_equal(ours, theirs, equal_nan=True):
        return None
    largest = np.nanmax(np.abs(ours.astype(float) - theirs))
    return f"{largest / np.nanmax(np.abs(theirs)):.1e} of its largest value"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("action", choices=("record", "compare"))
parser.add_argument("folder", type=Path, help="for the recorded arrays")
parser.add_argument("patterns", nargs="*", default=["*"], help="of the cases' names, such as 'small-*'")
args = parser.parse_args()
args.folder.mkdir(parents=True, exist_ok=True)
print("running", Path(osp.__file__).parent)

names = [name for name in CASES if any(fnmatch.fnmatch(name, pattern) for pattern in args.patterns)]
identical = 0
for name in names:
    began = time.process_time()
    values = run_case(name)
    if args.action == "record":
        np.savez(args.folder / f"{name}.npz", **values)
        print(f"{name}: {time.process_time() - began:.1f} s", flush=True)
        continue
    recorded = np.load(args.folder / f"{name}.npz")
    differences = {key: describe_difference(values[key], recorded[key]) for key in recorded}
    identical += not any(differences.values())
    for key, text in differences.items():
        if text:
            print(f"{name}: {key} differs: {text}", flush=True)
if args.action == "compare":
    print(f"{identical} of {len(names)} cases are identical, bit for bit")
