"""A study's folder. A job appears in it whole or not at all."""

import json
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from bsk_envs.support.errors import InputError
from bsk_envs.support.files import atomic_path, write_text
from slewlab.formats.outputs import output_folder
from slewlab.studies.definition import Study
from slewlab.studies.jobs import Job
from slewlab.studies.worker import FORMAT, RESULT_FILE


class StudyFolder:
    """study.json, runs/ with a run folder for each job, and failures/ with a text for each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._record = path / "study.json"

    @contextmanager
    def claimed(self, study: Study) -> Iterator[None]:
        """Take an empty folder or an earlier study's, and keep a second driver out."""
        if not self._record.exists() and any(self.path.glob("[!.]*")):
            raise InputError(f"{self.path}: is not empty and holds no study; choose another --out.")
        try:
            with filelock.FileLock(output_folder(self.path) / ".lock", timeout=0):
                if (
                    self._record.exists()
                    and (name := self._read(self._record).get("name")) != study.name
                ):
                    raise InputError(
                        f"{self.path}: holds the study '{name}'; choose another --out."
                    )
                write_text(self._record, study.model_dump_json(indent=2) + "\n")
                yield
        except filelock.Timeout:
            raise InputError(f"{self.path}: another process is running this study.") from None

    def adopt(self, study: Study) -> Study:
        """The study, with the meaning that its recipes had when it was begun in this folder."""
        if not self._record.exists():
            return study
        begun = self._read(self._record)
        kept = {name: True for name in ("laboratory", "narrow_envelope") if begun.get(name, True)}
        return study.model_copy(update=kept)

    def run_path(self, job: Job) -> Path:
        """The job's run folder."""
        return self.path / "runs" / job.name

    def result(self, job: Job) -> dict[str, Any] | None:
        """What the job found, or None if it has not finished."""
        path = self.run_path(job)
        return self._read(path / RESULT_FILE) if path.exists() else None

    def has_tried(self, job: Job) -> bool:
        """Whether the job has finished or failed here."""
        return self.run_path(job).exists() or self._failure_path(job).exists()

    def keep(self, job: Job, files: dict[str, bytes]) -> None:
        """Store a finished job."""
        target, scratch = self.run_path(job), self.path / "runs" / ".partial"
        shutil.rmtree(scratch, ignore_errors=True)
        for name, content in files.items():
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(scratch / name) as file:
                file.write_bytes(content)
        scratch.rename(target)
        self._failure_path(job).unlink(missing_ok=True)

    def note_failure(self, job: Job, error: BaseException) -> None:
        """Store a failed job's traceback. The job is tried again on the next run."""
        output_folder(self._failure_path(job).parent)
        write_text(self._failure_path(job), "".join(traceback.format_exception(error)))

    def _failure_path(self, job: Job) -> Path:
        return self.path / "failures" / f"{job.name}.txt"

    @staticmethod
    def _read(path: Path) -> dict[str, Any]:
        try:
            data = dict(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{path}: missing or damaged. Restore it, or remove its folder to run that again."
            ) from None
        if data.get("format") != FORMAT:
            raise InputError(
                f"{path}: format {data.get('format')!r}, but this slewlab reads {FORMAT}."
            )
        return data
