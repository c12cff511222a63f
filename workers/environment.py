"""Environment variables: setting them for a moment, and those that are secret."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from georce.storage.files import redact

# Values only. A variable that names a file or a profile would mean nothing on another machine.
_STORAGE = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_DEFAULT_REGION",
    "AWS_REGION",
    "AZURE_STORAGE_ACCOUNT_NAME",
    "AZURE_STORAGE_ACCOUNT_KEY",
    "AZURE_STORAGE_CONNECTION_STRING",
    "AZURE_STORAGE_SAS_TOKEN",
    "AZURE_STORAGE_CLIENT_ID",
    "AZURE_STORAGE_CLIENT_SECRET",
    "AZURE_STORAGE_TENANT_ID",
)
_TRACKING = (
    "MLFLOW_TRACKING_USERNAME",
    "MLFLOW_TRACKING_PASSWORD",
    "MLFLOW_TRACKING_TOKEN",
    "MLFLOW_S3_ENDPOINT_URL",
)
_SECRET_WORDS = ("KEY", "SECRET", "TOKEN", "PASSWORD", "CONNECTION_STRING")

# A shorter value would blank out ordinary words and numbers.
SHORTEST_SECRET = 6


def storage_credentials() -> dict[str, str]:
    """The variables here that let fsspec reach remote storage."""
    return {
        name: value
        for name, value in os.environ.items()
        if name in _STORAGE or name.startswith("FSSPEC_")
    }


def tracking_credentials() -> dict[str, str]:
    """The variables here that let MLflow reach its server."""
    return {name: os.environ[name] for name in _TRACKING if name in os.environ}


def without_secrets(text: str) -> str:
    """`text` without the credentials of URLs or of this process's environment."""
    known = storage_credentials() | tracking_credentials()
    known["RAY_AUTH_TOKEN"] = os.environ.get("RAY_AUTH_TOKEN", "")
    for name, value in known.items():
        if len(value) >= SHORTEST_SECRET and any(word in name for word in _SECRET_WORDS):
            text = text.replace(value, "***")
    return redact(text)


@contextmanager
def temporary_variables(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Set `variables` (None removes one) for the length of a block."""
    before = {name: os.environ.get(name) for name in variables}
    _apply(variables)
    try:
        yield
    finally:
        _apply(before)


def _apply(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
