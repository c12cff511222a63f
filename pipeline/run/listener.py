"""What a run tells its user while it goes."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from georce.storage.redaction import shown

if TYPE_CHECKING:
    from georce.solver.protocol import Progress

logger = logging.getLogger("georce")


class Listener:
    """Passes events to the `georce` logger. The command line overrides this with a display."""

    def stage(self, text: str) -> None:
        """A step of unknown length has begun."""
        logger.info(shown(text))

    def reading(self, done: int, total: int | None) -> None:
        """Part of the input has been stored."""

    def solving(self, progress: Progress, batches_done: int, batches: int) -> None:
        """A batch has come in or, when `batches` is 0, a round has ended."""

    def tracked(self, link: str, ui_command: str | None) -> None:
        """The run has appeared in MLflow. `ui_command` serves the link, if no server does."""
        logger.info("MLflow: %s", link)

    def warn(self, text: str) -> None:
        """Something went wrong or changed, which the user should know."""
        logger.warning(shown(text))
