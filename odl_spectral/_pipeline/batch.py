"""Running every slice or part under every set of options, and gathering the results."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._compute import scratch
from .._compute.memory import check_memory
from .._diagnostics.alignment import lean_finding
from .._findings import Finding
from .._io.files import check_writable
from .._io.stored.checkpoint import Checkpoint, checkpoint_folder, remove_checkpoints, stored_parts
from .._io.stored.result_file import load_result, write_record, writing
from .._odl.model import job_model
from .._odl.scan import Scan, source_of
from .._results.record import Images, Provenance, Record, Run, Slabs, joined_run, run_messages
from .._results.result import Result, record_of, result_of
from .._scan.parts import bands, part_scan, slabs
from .._scan.signature import signature
from .._solvers.pwls.passes import linearised
from .._types import Client
from . import cluster
from .fingerprint import fingerprint
from .forecast import QUICK, SLOW
from .job import Label, Last, solve
from .options import Options, job_bytes
from .progress import Progress, progress_of
from .shares import Shares


class Batch:
    """With `outputs`, one file for each set of options, finished jobs wait in checkpoints and not in memory."""

    def __init__(self, scan: Scan, options: Sequence[Options], outputs: Sequence[Path] | None, overwrite: bool) -> None:
        self._scan, self._outputs, self._overwrite = scan, outputs, overwrite
        count, in_bands = max(chosen.slabs for chosen in options), options[0].in_bands
        if count and outputs and (begun := stored_parts(checkpoint_folder(outputs[0]))) is not None:
            count, in_bands = begun
        self._options = [dataclasses.replace(chosen, slabs=count, in_bands=in_bands) for chosen in options]
        solver = "streamed" if options[0].memory else options[0].solver
        self._slabs = bands(scan.model, count) if in_bands else slabs(scan.model, count, solver) if count else []
        self._rows = range(scan.slices or len(self._slabs) or 1)
        self._results: dict[Label, Record] = {}
        self._checkpoints: dict[Label, Checkpoint] = {}
        for output in outputs or ():
            check_writable(output, overwrite)
        if outputs is None:
            image_bytes = scan.model.domain.size * np.dtype(scan.model.space.dtype).itemsize
            job = max(slab.bytes for slab in self._slabs) if count else job_bytes(job_model(scan.model))
            check_memory(job + image_bytes * (len(options) + 1))

    def run(
        self, client: Client | None, progress: bool, heard: Sequence[str], found: Sequence[Finding]
    ) -> list[Result]:
        """`heard` and `found` have the warnings and findings so far, and gain those that reading the slices gives."""
        total, first = len(self._options) * len(self._rows), self._options[0]
        workers = None if first.solver == "default" and first.slabs == 1 else client  # that take whole jobs
        counted = total if total > 1 or workers is not None or first.method == "two-step" else None
        with (
            progress_of(counted, self._usual_iterations(), first.iterations, progress) as bar,
            scratch.within(first.memory, self._outputs[0].parent if self._outputs else None),
        ):
            jobs = self._missing(bar)
            ended = self._solved(jobs, client, bar) if workers is None else cluster.solve_on(workers, jobs)
            for label, result in ended:
                if label[1] != len(self._rows) // 2:
                    result.residuals = []  # a stack keeps those of its middle slice
                if self._outputs is None:
                    self._results[label] = result
                else:
                    self._checkpoints[label].save_result(result)
                bar.end_job()
        results = [self._gather(n, heard, found) for n in range(len(self._options))]
        for output in self._outputs or ():
            remove_checkpoints(checkpoint_folder(output), len(self._rows))
        return results

    def _solved(
        self, jobs: Iterator[tuple[Label, Scan, Options]], client: Client | None, bar: Progress
    ) -> Iterator[tuple[Label, Record]]:
        """In this process, which spreads only a volume's views over any `client`."""
        last, linearise = None, linearised if client is None else Shares(client)
        for label, scan, options in jobs:
            last = last if last is not None and last.scan is scan else Last(scan)
            record = solve(scan, options, self._checkpoints.get(label), bar.end_iteration, last, linearise)
            last = last if label[0] < len(self._options) - 1 else None
            yield label, record

    def _usual_iterations(self) -> int:
        options = self._options[0]
        if options.tolerance == 0:
            return options.iterations
        return QUICK if options.priors.is_automatic else SLOW

    def _missing(self, bar: Progress) -> Iterator[tuple[Label, Scan, Options]]:
        for row in self._rows:
            scan = self._scan if self._scan.slices is None else self._scan.slice(row)
            scan = part_scan(scan, self._slabs[row]) if self._slabs else scan
            for n, options in enumerate(self._options):
                if self._slabs:
                    slab = self._slabs[row]
                    options = dataclasses.replace(options, support=options.support[..., slab.slices], cuts=slab.cuts)
                if self._outputs is not None:
                    checkpoint = Checkpoint(checkpoint_folder(self._outputs[n]), row, fingerprint(scan, options))
                    self._checkpoints[n, row] = checkpoint
                    if checkpoint.finished:
                        bar.skip_job()
                        continue
                yield (n, row), scan, options

    def _gather(self, n: int, heard: Sequence[str], found: Sequence[Finding]) -> Result:
        model, slices, options, source = self._scan.model, self._scan.slices, self._options[n], source_of(self._scan)

        def part(row: int) -> Record:
            return self._results[n, row] if self._outputs is None else self._checkpoints[n, row].load_result()

        runs = tuple(
            self._results[n, row].runs[0] if self._outputs is None else self._checkpoints[n, row].load_run()
            for row in self._rows
        )
        runs = (joined_run(runs),) if len(self._slabs) > 1 else runs
        if (
            slices
            and any(f.kind == "offset" for run in runs for f in run.findings)
            and (lean := lean_finding(self._scan))
        ):
            runs = tuple(_with_cause(run, lean) for run in runs)
        if self._slabs:
            runs = (dataclasses.replace(runs[0], signature=signature(self._scan)),)
        messages = dict.fromkeys([*source.warnings, *heard, *run_messages(runs, bool(slices))])
        findings = tuple(dict.fromkeys([*source.findings, *found]))
        provenance = Provenance(source.text, options.described(), tuple(messages))
        middle = part(len(self._rows) // 2)
        images: Images = middle.images
        if len(self._slabs) > 1:
            cuts = {row: slab.slices for row, slab in enumerate(self._slabs) if not slab.is_probe}
            images = Slabs(cuts, lambda row: part(row).images[...])
        whole = Record(
            model.space,
            model.materials,
            options.method,
            images,
            runs,
            middle.residuals,
            bool(slices),
            provenance,
            findings,
        )
        if self._outputs is not None:
            parts = (dataclasses.replace(part(row), runs=runs[row : row + 1]) for row in self._rows)
            with writing(self._outputs[n], "result", self._overwrite) as file:
                write_record(file, model.space, parts if slices else [whole], slices, provenance, findings)
            return result_of(dataclasses.replace(record_of(load_result(self._outputs[n])), space=model.space))
        whole.images = np.stack([part(row).images[...] for row in self._rows], axis=-1) if slices else images[...]
        for row in self._rows:
            del self._results[n, row]
        return result_of(whole)


def _with_cause(run: Run, cause: Finding) -> Run:
    """In the place of its own wrong offset."""
    return dataclasses.replace(run, findings=tuple(cause if f.kind == "offset" else f for f in run.findings))
