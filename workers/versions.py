"""Tells whether a library is a release whose private parts have been checked."""

import re


def is_older(version: str, bound: tuple[int, int]) -> bool:
    """Whether `version`, such as "2.61.0rc1", comes before the major and minor numbers `bound`."""
    return tuple(map(int, re.findall(r"\d+", version)[:2])) < bound
