"""Makes a text safe to show: without the credentials of its URLs, or control codes."""

import re

# A password may hold "/" or "@", so the match runs to the last "@" of the URL.
# In Azure's URLs, what stands before the "@" is the container.
_USER = re.compile(
    r"(?<=://)(?<!abfs://)(?<!abfss://)(?:[^\s/:@'\"]*:(?!\d+/)[^\s'\"]*|[^\s/@'\"]+)@"
)
_SECRET_PARAMETER = re.compile(
    r"([?&;][\w.-]*(?:sig|token|secret|key|credential|pass|pwd|auth)[\w.-]*=)[^\s&'\"]+",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """`text` without the user names, passwords, tokens and signatures of the URLs in it."""
    return _SECRET_PARAMETER.sub(r"\1***", _USER.sub("", text))


def printable(text: str) -> str:
    """A name or label from a file may hold line breaks or a terminal's control codes."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def shown(text: str) -> str:
    """Lines for a terminal or a log."""
    return "\n".join(map(printable, redact(text).split("\n")))
