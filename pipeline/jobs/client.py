"""Runs as jobs on a Ray cluster, through its Jobs API."""

import hashlib
import re
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from georce.errors import GeorceError, InputError, suggest
from georce.pipeline.jobs import entrypoint
from georce.storage.files import redact
from georce.workers.environment import temporary_variables, without_secrets
from georce.workers.options import DASHBOARD_PORT
from georce.workers.ray import compat
from georce.workers.ray.connection import TOKEN_REMEDY, reload_token

# To connect, and for an answer, which includes the upload of a bundle.
TIMEOUT_SECONDS = (10, 120)

# Each poll fetches the whole log, and a reader does not notice a second.
POLL_SECONDS = 1.0

# How long a cluster may be out of reach while a job is followed: a dropped VPN or port forward.
OUTAGE_SECONDS = 120

_FOLDER_KEY = "georce_run_folder"
_OUTCOMES = {0: "converged", 2: "refused its input", 3: "finished, but did not converge"}
_STOPPED_EXIT_CODE = 143  # 128 + SIGTERM
NOT_SET_UP = "Ray could not set the job up"
_LATE_START = (
    "It did not start within the head's limit, 15 minutes by default, which includes --install. "
    "Put georce in the nodes' image, or start the head with RAY_JOB_START_TIMEOUT_SECONDS=3600."
)
_RAYS_PREAMBLE = re.compile(r"^(.*Runtime env is setting up|Running entrypoint for job).*\n", re.M)


class UnreachableError(GeorceError):
    """The cluster did not answer, which may pass."""


@dataclass(frozen=True)
class Job:
    """One attempt at a run. Times are seconds since 1970."""

    id: str
    state: str  # pending, running, succeeded, failed or stopped
    folder: str | None
    started: float | None
    ended: float | None
    exit_code: int | None
    message: str  # Ray's own account, for a job that ended without one of ours

    @property
    def is_active(self) -> bool:
        return self.state in ("pending", "running")

    @property
    def outcome(self) -> str:
        """The state in words. Ray calls a run that finished without converging a failure."""
        if self.exit_code is not None and self.exit_code in _OUTCOMES:
            return _OUTCOMES[self.exit_code]
        return self.state

    @property
    def cause(self) -> str:
        """Why it failed or is pending, where its log cannot say."""
        if self.state == "stopped" or self.exit_code in (1, *_OUTCOMES):
            return ""
        if self.exit_code is None:
            is_late = "failed to start within" in self.message
            return _LATE_START if is_late else self.message
        number = exit_code(self) - 128
        if number not in signal.valid_signals():
            return f"Its coordinator ended with code {self.exit_code}."
        usual = ", most often for lack of memory on the head" * (number == signal.SIGKILL)
        return f"Its coordinator was killed by {_signal_name(number)}{usual}."


class Jobs:
    """The jobs of the cluster whose dashboard is at `address`."""

    def __init__(self, address: str) -> None:
        self.address = normalised(address)
        import requests

        client_class = compat.job_client_class(TIMEOUT_SECONDS)
        reload_token()
        # Ray lets these variables override the address that it is given.
        with (
            self._explained(),
            temporary_variables({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}),
        ):
            # Without a token, Ray would blame that for a wrong address too.
            requests.get(f"{self.address}/api/version", timeout=TIMEOUT_SECONDS[0])
            self._client = client_class(self.address)

    def submit(self, folder: str, runtime_environment: dict[str, Any]) -> str:
        """Start or continue the run in `folder`, and give the job's id."""
        folder = redact(folder).rstrip("/")
        earlier = [job for job in self.all() if job.folder == folder]
        if active := next((job for job in earlier if job.is_active), None):
            raise InputError(
                f"Job {active.id} is still working on {folder}. Follow it with `georce logs "
                f"{active.id} --follow`, or end it with `georce stop {active.id}`."
            )
        # Two who submit at once choose the same id, and Ray lets only one of them have it.
        name = re.sub(r"[^A-Za-z0-9]+", "-", folder.rpartition("/")[2]).strip("-")[:30] or "run"
        stem = f"{name}-{hashlib.sha256(folder.encode()).hexdigest()[:6]}"
        attempt = 1 + max((int(job.id.rpartition("-")[2]) for job in earlier), default=0)
        with self._explained():
            return self._client.submit_job(
                entrypoint=entrypoint.command(),
                submission_id=f"{stem}-{attempt}",
                runtime_env=runtime_environment,
                metadata={_FOLDER_KEY: folder},
            )

    def command(self, arguments: list[str], runtime_environment: dict[str, Any]) -> str:
        """Start a `georce` command that is no run, and give the job's id."""
        with self._explained():
            return self._client.submit_job(
                entrypoint=entrypoint.command(*arguments), runtime_env=runtime_environment
            )

    def count_gpus(self) -> float | None:
        """The cluster's GPUs just now, if it tells."""
        return compat.cluster_gpus(self._client)

    def all(self) -> list[Job]:
        """Georce's jobs, oldest first."""
        with self._explained():
            jobs = [_job(each) for each in self._client.list_jobs() if each.submission_id]
        return sorted((job for job in jobs if job.folder), key=lambda job: job.started or 0)

    def get(self, job_id: str) -> Job:
        with self._explained(job_id):
            return _job(self._client.get_job_info(job_id))

    def logs(self, job_id: str) -> str:
        with self._explained(job_id):
            return without_secrets(_RAYS_PREAMBLE.sub("", self._client.get_job_logs(job_id)))

    def stop(self, job_id: str) -> Job:
        """Ask the job to checkpoint and end, and wait until it has."""
        with self._explained(job_id):
            self._client.stop_job(job_id)
        return self.follow(job_id, lambda text: None)

    def follow(self, job_id: str, show: Callable[[str], object]) -> Job:
        """Pass the job's log to `show` as it grows, until the job ends."""
        shown, last_contact = 0, time.monotonic()
        while True:
            try:
                job, log = self.get(job_id), self.logs(job_id)
            except UnreachableError:
                if time.monotonic() - last_contact > OUTAGE_SECONDS:
                    raise
            else:
                end = log.rfind("\n") + 1 if job.is_active else len(log)
                if end > shown:
                    show(log[shown:end])
                shown, last_contact = max(shown, end), time.monotonic()
                if not job.is_active:
                    return job
            time.sleep(POLL_SECONDS)

    @contextmanager
    def _explained(self, job_id: str | None = None) -> Iterator[None]:
        from ray.exceptions import AuthenticationError

        address = redact(self.address)
        try:
            yield
        except AuthenticationError:
            raise GeorceError(
                f"The cluster at {address} needs a token that it accepts. {TOKEN_REMEDY}"
            ) from None
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            text = without_secrets(str(error)).strip()
            if job_id is not None and "status code 404" in text:
                known = [job.id for job in self.all()]
                advice = suggest(job_id, known) if known else "It has no jobs of georce."
                raise InputError(
                    f"The cluster at {address} has no job {job_id}. {advice}"
                ) from None
            if isinstance(error, RuntimeError) and "status code 5" not in text:
                raise GeorceError(f"The cluster at {address} refused: {_last(text)}") from None
            if re.search("BadStatusLine|UnknownProtocol|WRONG_VERSION_NUMBER", text):
                scheme = urlsplit(address).scheme.upper()
                raise InputError(
                    f"Something answers at {address}, but not in {scheme}: perhaps the head's own "
                    "port. Give --address the dashboard's, such as "
                    f"http://{urlsplit(address).hostname}:{DASHBOARD_PORT}."
                ) from None
            known_cause = re.search(r"\[Errno -?\d+\] ([\w ]+)|(timed out)", text)
            cause = known_cause[known_cause.lastindex or 0] if known_cause else _last(text)
            raise UnreachableError(
                f"Ray's Jobs API does not answer at {address} ({cause}). Give the address "
                "of the head's dashboard, usually port 8265, and check that it is reachable."
            ) from None


def exit_code(job: Job) -> int:
    """What `georce run` would have given for this finished job."""
    if job.state == "stopped":
        return _STOPPED_EXIT_CODE
    if job.exit_code is None:
        return 1
    return job.exit_code if job.exit_code >= 0 else 128 - job.exit_code


def normalised(address: str) -> str:
    """`address` as an HTTP URL."""
    url = address.rstrip("/") if "://" in address else f"http://{address}"
    if address in ("auto", "local") or not re.fullmatch(r"https?://[^\s/]+(/\S*)?", url):
        raise InputError(
            f"--address is {redact(address)}, but should be the URL of the Ray dashboard, "
            "such as http://head.example:8265."
        )
    return url


def _job(details: Any) -> Job:
    started, ended = (ms and ms / 1000 for ms in (details.start_time, details.end_time))
    return Job(
        id=details.submission_id or details.job_id,
        state=details.status.value.lower(),
        folder=(details.metadata or {}).get(_FOLDER_KEY),
        started=started,
        ended=ended,
        exit_code=details.driver_exit_code,
        message=without_secrets(_gist(details.message or "")),
    )


def _gist(message: str) -> str:
    """Ray's first line, but for a failed install, whose cause is deep in pip's output."""
    first = message.partition("\n")[0]
    if not first.startswith("runtime_env setup failed"):
        return first
    errors = re.findall(r"^\s*ERROR: (.*)", message, re.M)
    return f"{NOT_SET_UP}: {errors[-1].rstrip('.') if errors else _last(message)}."


def _signal_name(number: int) -> str:
    return next((each.name for each in signal.Signals if each == number), f"signal {number}")


def _last(text: str) -> str:
    return next((line for line in reversed(text.splitlines()) if line.strip(". ")), "").rstrip(".")
