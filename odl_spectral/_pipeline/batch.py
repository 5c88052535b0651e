"""Running every job of a scan under every set of options, here or on a cluster."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._compute import scratch
from .._compute.memory import check_memory
from .._findings import Notes
from .._io.files import check_writable
from .._io.stored.checkpoint import checkpoint_folder, read_volume_split
from .._odl.model import forward_of, job_model
from .._odl.scan import Scan, array_scan_of, lazy_scan_of
from .._results.record import Record
from .._results.result import Result
from .._scan.parts import Part, bands, slabs
from .._solvers.pwls.passes import linearise_locally
from .._types import Client
from .forecast import QUICK, SLOW
from .gather import FinishedJobs, FinishedOnDisk, gather
from .job import Job, Label
from .options import Options
from .planning import job_bytes
from .progress import Progress, progress_of
from .remote_jobs import solve_on_cluster
from .shares import Shares
from .solve import Handover, Surroundings, solve

Task = tuple[Label, Job, Options]


class Batch:
    """A scan's jobs, which are its slices or its parts, each to be solved under one or more sets of options.

    With `outputs`, which has one file for each set of options, finished jobs wait in checkpoints and not in memory.
    """

    def __init__(self, scan: Scan, options: Sequence[Options], outputs: Sequence[Path] | None, overwrite: bool) -> None:
        self._scan = scan
        self._options = _with_common_parts(options, outputs)
        self._parts = _parts_of(scan, self._options[0])
        self._job_count = scan.slices or len(self._parts) or 1
        self._scratch_folder = outputs[0].parent if outputs else None
        self._finished: list[FinishedJobs]
        if outputs is None:
            self._check_results_fit()
            self._finished = [FinishedJobs() for _ in options]
        else:
            for output in outputs:
                check_writable(output, overwrite)
            self._finished = [FinishedOnDisk(output, overwrite) for output in outputs]

    def _check_results_fit(self) -> None:
        """Refuse a batch whose results, with one more copy to join them in, do not fit into memory beside a job."""
        model = self._scan.model
        result_bytes = model.domain.size * np.dtype(model.space.dtype).itemsize
        if self._parts:
            largest_job = max(part.bytes for part in self._parts)
        else:
            largest_job = job_bytes(forward_of(job_model(model)))
        check_memory(largest_job + result_bytes * (len(self._options) + 1))

    def run(self, client: Client | None, show_progress: bool, notes: Notes) -> list[Result]:
        """Solve what is not finished yet, and return one result for each set of options.

        `notes` has the warnings and findings so far, and gains those that reading the slices gives.
        """
        first = self._options[0]
        task_count = len(self._options) * self._job_count
        # A volume under the default method stays here, and only its views go to a cluster.
        stays_here = first.solver == "default" and first.is_one_volume
        sends_whole_jobs = client is not None and not stays_here
        counts_iterations = task_count == 1 and not sends_whole_jobs and first.method != "two-step"
        counted_jobs = None if counts_iterations else task_count
        with (
            progress_of(counted_jobs, _usual_iterations(first), first.iterations, show_progress) as progress,
            scratch.within(first.memory, self._scratch_folder),
        ):
            tasks = self._unfinished_tasks(progress)
            records = solve_on_cluster(client, tasks) if sends_whole_jobs else self._solve_here(tasks, client, progress)
            for label, record in records:
                if label.job != self._job_count // 2:
                    record.residuals = []  # a stack keeps those of its middle slice
                self._finished[label.options].add(label.job, record)
                progress.end_job()

        pairs = zip(self._options, self._finished, strict=True)
        results = [gather(self._scan, self._parts, options, finished, notes) for options, finished in pairs]
        for finished in self._finished:
            finished.clean_up()
        return results

    def _unfinished_tasks(self, progress: Progress) -> Iterator[Task]:
        """Yield each job under each set of options, unless a checkpoint has it finished. Jobs are read as needed."""
        for number in range(self._job_count):
            job = self._read_job(number)
            for options_number, options in enumerate(self._options):
                if job.part is not None:
                    support = options.support[..., job.part.slices]
                    options = dataclasses.replace(options, support=support, cuts=job.part.cuts)
                if self._finished[options_number].begin(number, job, options):
                    yield Label(options_number, number), job, options
                else:
                    progress.skip_job()

    def _read_job(self, number: int) -> Job:
        """Read one part of a volume, one slice of a stack, or else the whole scan."""
        if self._parts:
            part = self._parts[number]
            return Job(self._scan.model, lazy_scan_of(self._scan).read(part.selections), part)
        scan = self._scan if self._scan.slices is None else self._scan.slice(number)
        return Job(scan.model, array_scan_of(scan).readings)

    def _solve_here(
        self, tasks: Iterator[Task], client: Client | None, progress: Progress
    ) -> Iterator[tuple[Label, Record]]:
        """Solve the tasks in this process, which spreads only a volume's views over any `client`."""
        linearise = linearise_locally if client is None else Shares(client)
        handover = Handover()
        last_job = None
        for label, job, options in tasks:
            if label.job != last_job:
                handover = Handover()
                last_job = label.job
            surroundings = Surroundings(
                checkpoint=self._finished[label.options].checkpoint(label.job),
                on_iteration=progress.end_iteration,
                handover=handover,
                linearise=linearise,
            )
            record = solve(job, options, surroundings)
            del surroundings
            if label.options == len(self._options) - 1:
                handover = Handover()  # frees the prepared problem before the next job is read
            yield label, record


def _with_common_parts(options: Sequence[Options], outputs: Sequence[Path] | None) -> list[Options]:
    """Give all sets of options the same parts. A run that resumes keeps those with which it began."""
    count = max(own.slabs for own in options)
    in_bands = options[0].in_bands
    if count and outputs:
        count, in_bands = read_volume_split(checkpoint_folder(outputs[0])) or (count, in_bands)
    return [dataclasses.replace(own, slabs=count, in_bands=in_bands) for own in options]


def _parts_of(scan: Scan, options: Options) -> list[Part]:
    """Return the parts in which the options solve a volume, or none for a scan that is solved as it is."""
    model = forward_of(scan.model)
    if options.in_bands:
        return bands(model, options.slabs)
    if options.slabs:
        return slabs(model, options.slabs, "streamed" if options.memory else options.solver)
    return []


def _usual_iterations(options: Options) -> int:
    """Return how many iterations a job is expected to take, for the time that the progress bar shows."""
    if options.tolerance == 0:
        return options.iterations
    return QUICK if options.priors.is_automatic else SLOW
