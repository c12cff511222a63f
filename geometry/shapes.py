"""Checks on the shape of a point, shared by the geometries."""

from math import isqrt, prod

from georce.errors import InputError


def columns(shape: tuple[int, ...], what: str, least: int, most: int | None = None) -> int:
    """The number of columns, once it is known to suit `what`."""
    width = prod(shape)
    if len(shape) > 1 or width < least or (most is not None and width > most):
        wanted = str(least) if least == most else f"at least {least}"
        found = f"shape {shape}" if len(shape) > 1 else str(width)
        grid = " For a mean at each place of a grid, give axis or dim." * (len(shape) > 1)
        raise InputError(
            f"A point of {what} has {wanted} columns, but each row has {found}. "
            f"Choose the columns, or check the manifold and its coords.{grid}"
        )
    return width


def matrix_side(shape: tuple[int, ...], what: str, side: int | None = None) -> int:
    """n, for points that are n×n matrices or rows of n² columns."""
    found = side or isqrt(prod(shape))
    if shape not in {(found, found), (found * found,)}:
        n = side or "n"
        advice = "Choose the columns, or check the manifold and its coords."
        if not side and _is_triangle(shape):
            advice = "For one triangle of it, set the coords to upper or lower."
        raise InputError(
            f"A point of {what} is a matrix of shape {n}×{n}, or its {n}² entries in a row, "
            f"but each has shape {shape}. {advice}"
        )
    return found


def _is_triangle(shape: tuple[int, ...]) -> bool:
    side = isqrt(2 * prod(shape))
    return shape == (side * (side + 1) // 2,)


def triangle_side(shape: tuple[int, ...], what: str) -> int:
    """n, for points that are the n(n + 1)/2 entries of a triangle."""
    if not _is_triangle(shape):
        raise InputError(
            f"A triangle of a point of {what} has n(n + 1)/2 columns, such as 3, 6 or 10, "
            f"but each row has shape {shape}. Choose the columns, or check the coords."
        )
    return isqrt(2 * shape[0])


def rectangle(shape: tuple[int, ...], what: str, key: str, given: int | None) -> tuple[int, int]:
    """The sides of points that are matrices, or rows that the parameter `key` cuts into one."""
    if len(shape) == 2 and given in (None, shape[1]):
        return shape[0], shape[1]
    if len(shape) == 1 and given and shape[0] % given == 0:
        return shape[0] // given, given
    if len(shape) == 1 and not given:
        raise InputError(
            f"A point of {what}, but each row is a flat list of {shape[0]} numbers. Set "
            f"manifold.{key} to the number of its columns, and the rows are read row by row."
        )
    setting = f" and manifold.{key} is {given}" if given else ""
    raise InputError(
        f"A point of {what}, but each has shape {shape}{setting}. Choose the columns, or "
        "check the manifold."
    )
