"""The child process that uploads a run's record to MLflow. `tracker.Tracker` starts it.

Each line on stdin is a part of the `Record`. Each line on stdout is the `Receipt` for one attempt
at delivery. If stdin ends, the coordinator was killed, and the run is marked so.
"""

import os
import queue
import re
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from georce.pipeline.tracking.messages import Receipt, Record

# Rounds can take milliseconds, and are sent together.
GATHER_SECONDS = 1.0
# A server that is down is seldom back at once, and the record keeps until it is.
RETRY_SECONDS = 15.0

# The one last attempt once the coordinator is gone may take as long as one request to MLflow.
ORPHAN_SECONDS = 10.0

Inbox = queue.SimpleQueue[Record]


def main() -> None:
    # A scheduler signals all of a job's processes at once, and the stop is still to be recorded.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    receipts = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints is not a receipt
    inbox = Inbox()
    delivery = None
    # Asked in the middle of an attempt too: the run exists from its first request on.
    arguments = inbox, lambda: bool(delivery and delivery.run_id)
    threading.Thread(target=_listen, args=arguments, daemon=True).start()

    from georce.pipeline.tracking.mlflow_log import Delivery

    record, messages, pause, error = Record(), 0, 0.0, None
    delivery = Delivery(record)
    while True:
        for part in _gather(inbox, pause, must_wait=error is None):
            record.update(part)
            messages += 1
        try:
            delivery.attempt()
            pause, error = GATHER_SECONDS, None
        except Exception as failure:  # of the network, a database, a disk or MLflow itself
            pause, error = RETRY_SECONDS, _cause_of(failure)
        with suppress(BrokenPipeError):
            place = delivery.run_id, delivery.experiment_id, delivery.experiment
            receipts.write(Receipt(messages, error, *place).encode())
            receipts.flush()


def _listen(inbox: Inbox, has_run: Callable[[], bool]) -> None:
    status = None
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):
            part = Record.decode(line)
            status = part.status or status
            inbox.put(part)
    # Without a run there is nothing to mark, and creating one would race with a resumed process.
    if has_run():
        inbox.put(Record(status="KILLED" if status == "RUNNING" else status))
        time.sleep(ORPHAN_SECONDS)
    os._exit(0)


def _gather(inbox: Inbox, seconds: float, must_wait: bool) -> list[Record]:
    """What arrives within `seconds`. Anything but a round's metrics cuts the wait short."""
    deadline = time.monotonic() + seconds
    gathered = [inbox.get()] if must_wait else []
    while True:
        is_urgent = not all(part.is_only_history for part in gathered)
        try:
            gathered.append(
                inbox.get(timeout=0 if is_urgent else max(0, deadline - time.monotonic()))
            )
        except queue.Empty:
            return gathered


def _cause_of(error: BaseException) -> str:
    """The first cause in a few words: the layers above it repeat it at length."""
    while (deeper := error.__cause__ or error.__context__) is not None:
        error = deeper
    if isinstance(error, ModuleNotFoundError) and error.name in ("boto3", "botocore"):
        return "its artifacts go to S3, which needs `pip install boto3`"
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return re.split(r"\n|\. ", text.strip())[0].rstrip(".")


if __name__ == "__main__":
    main()
