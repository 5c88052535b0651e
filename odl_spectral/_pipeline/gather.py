"""Keeping the jobs that have finished, and joining them into one result."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._diagnostics.alignment import lean_finding
from .._findings import Finding, Notes
from .._io.stored.checkpoint import Checkpoint, checkpoint_folder, remove_checkpoints
from .._io.stored.result_file import load_result, write_result
from .._odl.scan import Scan, array_scan_of, lazy_scan_of, scan_origin
from .._results.record import Images, Provenance, Record, Run, VolumeInParts, join_runs, run_messages
from .._results.result import Result, record_of, result_of
from .._scan.parts import Part
from .._scan.signature import signature
from .fingerprint import fingerprint
from .job import Job
from .options import Options


class FinishedJobs:
    """The records of the jobs that have finished under one set of options, held in memory by their numbers."""

    def __init__(self) -> None:
        self._records: dict[int, Record] = {}

    def begin(self, number: int, job: Job, options: Options) -> bool:
        """Make ready for a job, and tell whether it still has to be solved."""
        return True

    def checkpoint(self, number: int) -> Checkpoint | None:
        """Return where the job's solver keeps its state, if anywhere."""
        return None

    def add(self, number: int, record: Record) -> None:
        """Keep a finished job."""
        self._records[number] = record

    def record(self, number: int) -> Record:
        """Return a finished job with its images."""
        return self._records[number]

    def run(self, number: int) -> Run:
        """Return how a job ended, without its images."""
        return self._records[number].runs[0]

    def join(self, whole: Record) -> Result:
        """Return the result. `whole` has all of it, but for a stack's images, which are still with its jobs."""
        if whole.is_stack:
            images = np.stack([self.record(row).images[...] for row in range(len(whole.runs))], axis=-1)
        else:
            images = whole.images[...]
        self._records.clear()
        return result_of(dataclasses.replace(whole, images=images))

    def clean_up(self) -> None:
        """Remove what is left of the jobs, once every result of the batch is safe."""


class FinishedOnDisk(FinishedJobs):
    """The same in checkpoints beside an `output` file, from which a later call resumes."""

    def __init__(self, output: Path, overwrite: bool) -> None:
        super().__init__()
        self._output = output
        self._overwrite = overwrite
        self._checkpoints: dict[int, Checkpoint] = {}

    def begin(self, number: int, job: Job, options: Options) -> bool:
        """Open the job's checkpoint, which refuses to be another job's, and tell whether it is unfinished."""
        self._checkpoints[number] = Checkpoint(checkpoint_folder(self._output), number, fingerprint(job, options))
        return not self._checkpoints[number].finished

    def checkpoint(self, number: int) -> Checkpoint:
        """Return the job's checkpoint."""
        return self._checkpoints[number]

    def add(self, number: int, record: Record) -> None:
        """Store a finished job in its checkpoint."""
        self._checkpoints[number].save_result(record)

    def record(self, number: int) -> Record:
        """Read a finished job with its images."""
        return self._checkpoints[number].load_result()

    def run(self, number: int) -> Run:
        """Read how a job ended, without its images."""
        return self._checkpoints[number].load_run()

    def join(self, whole: Record) -> Result:
        """Write the output, with one slice of a stack in memory at a time, and return the result that reads from it."""
        slices = (dataclasses.replace(self.record(row), runs=(run,)) for row, run in enumerate(whole.runs))
        records = slices if whole.is_stack else [whole]
        write_result(self._output, whole, records, self._overwrite)
        stored = record_of(load_result(self._output))
        return result_of(dataclasses.replace(stored, space=whole.space))

    def clean_up(self) -> None:
        """Remove the checkpoints."""
        remove_checkpoints(checkpoint_folder(self._output), len(self._checkpoints))


def gather(scan: Scan, parts: Sequence[Part], options: Options, finished: FinishedJobs, notes: Notes) -> Result:
    """Join the finished jobs of a scan, which are its slices or these `parts`, into one result."""
    job_count = scan.slices or len(parts) or 1
    runs = [finished.run(number) for number in range(job_count)]
    if parts:
        run = join_runs(runs) if len(parts) > 1 else runs[0]
        runs = [dataclasses.replace(run, signature=signature(lazy_scan_of(scan)))]
    if scan.slices:
        runs = _blame_a_leaning_axis(scan, runs)

    middle = finished.record(job_count // 2)
    images: Images = middle.images
    if len(parts) > 1:
        places = {number: part.slices for number, part in enumerate(parts) if not part.is_probe}
        images = VolumeInParts(places, lambda number: finished.record(number).images[...])

    origin = scan_origin(scan)
    is_stack = scan.slices is not None
    warnings = dict.fromkeys([*origin.warnings, *notes.warnings, *run_messages(runs, is_stack)])
    whole = Record(
        space=scan.model.space,
        materials=scan.model.materials,
        method=options.method,
        images=images,
        runs=tuple(runs),
        residuals=middle.residuals,
        is_stack=is_stack,
        provenance=Provenance(origin.text, options.describe(), tuple(warnings)),
        findings=tuple(dict.fromkeys([*origin.findings, *notes.findings])),
    )
    return finished.join(whole)


def _blame_a_leaning_axis(stack: Scan, runs: list[Run]) -> list[Run]:
    """Replace the wrong offsets that single slices found by their common cause, if the axis leans."""
    if not any(finding.kind == "offset" for run in runs for finding in run.findings):
        return runs
    lean = lean_finding(array_scan_of(stack.slice(0)), array_scan_of(stack.slice(len(runs) - 1)))
    if lean is None:
        return runs
    return [_replace_offset(run, lean) for run in runs]


def _replace_offset(run: Run, cause: Finding) -> Run:
    """Return the run with this finding in the place of its wrong offset."""
    findings = [cause if finding.kind == "offset" else finding for finding in run.findings]
    return dataclasses.replace(run, findings=tuple(findings))
