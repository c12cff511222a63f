"""Takes the credentials out of the URLs in a text."""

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
