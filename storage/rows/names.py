"""What the names of the coordinates say against the way that they are read.

Names that fix an order are followed in `columns` and `arrangement`. Those here only draw a note
or a warning: they hint at a key that the user could have set, or at an order that changes no
distance, so that the mean is right in the file's own columns.
"""

import re
from collections.abc import Sequence

from georce.errors import InputError
from georce.storage.rows.arrangement import matrix_entries
from georce.storage.rows.axes import GLOBE
from georce.storage.rows.columns import in_role_order, listing, plain, role_of, spells_roles
from georce.storage.source import WARNING, Expectation

# Starts the warnings that follow from the names and the manifold alone. Stores keep such notes.
BY_NAMES = f"{WARNING}by their names"
# The parts of a quaternion, from the scalar on, under the names that tell which that is.
_SCALAR_FIRST = (("q0", "q1", "q2", "q3"), ("e0", "e1", "e2", "e3"), ("qr", "qi", "qj", "qk"),
                 ("real", "i", "j", "k"))  # fmt: skip
BUNGE = ("phi1", "phi", "phi2")
# Words for another parameter than the second of a family of distributions, and what to do then.
_OTHER_PARAMETER = {
    "fisher_gaussian": (
        r"var(iance)?s?|(sigma|σ)[ _^]?(2|sq|squared)|log[ _]?(var|std|sigma)|precision",
        "the standard deviation",
    ),
    "fisher_gamma": (r"scale", "the rate, which is 1/scale"),
}


def on_names(names: Sequence[str], expect: Expectation, is_chosen: bool) -> list[str]:
    """The notes on coordinates with these names, which the user may have chosen."""
    notes = []
    for span, part in expect.parts(len(names)):
        own = names[span]
        if (stated := stated_order(own, part)) != sorted(stated):
            in_order = [*names[: span.start], *(own[at] for at in stated), *names[span.stop :]]
            notes.append(_on_order(names, in_order, part, is_chosen))
        elif not stated:
            notes += _on_other_coordinates(own, part) or _by_position(own, part, is_chosen)
    return notes


def _by_position(names: Sequence[str], expect: Expectation, is_chosen: bool) -> list[str]:
    """Says what was taken for what, unless the names or the user's positions have said so."""
    meanings = expect.meanings
    if len(meanings) == 1:  # of the first of any number
        names = names[:1]
    if len(names) != len(meanings) or (is_chosen and all(map(str.isdecimal, names))):
        return []
    if spells_roles(names, GLOBE) if expect.roles == GLOBE else _are_named(names, expect):
        return []
    if expect.manifold == "pose" and spells_roles(names, tuple("xyzw")):
        return []
    if expect.manifold == "spd" and matrix_entries(names):
        return []
    taken = (
        f"{'column ' * name.isdecimal()}{name} as {meaning}"
        for name, meaning in zip(names, meanings, strict=True)
    )
    if expect.symmetry and not is_chosen and not all(map(str.isdecimal, names)):
        return [
            f"{BY_NAMES} it is not clear which column is which, and under a symmetry that matters. "
            f"They are read as {listing(meanings)}. Name them in that order in data.columns."
        ]
    return [f"Read by position: {listing(list(taken))}."]


def _are_named(names: Sequence[str], expect: Expectation) -> bool:
    roles = expect.roles or expect.meanings
    return [found and found[0] for found in (role_of(name, roles) for name in names)] == [*roles]


def _on_other_coordinates(names: Sequence[str], expect: Expectation) -> list[str]:
    words = [_compact(name) for name in names]
    is_euler = any(w in "".join(words) for w in ("yaw", "pitch", "heading", "phi1", "euler"))
    if expect.coords in ("rotvec", "xyzw", "wxyz") and is_euler:
        kind = "a rotation vector" if expect.coords == "rotvec" else "a quaternion"
        doubt = f"the columns are Euler angles, but they are read as {kind}. " + (
            "Convert them to a quaternion"
            if expect.manifold == "pose"
            else "Set manifold.coords to euler, with manifold.sequence and manifold.degrees"
        )
    elif expect.coords == "latlon" and words[0].startswith(("colat", "zenith")):
        doubt = f"the column {names[0]} is measured from the pole. Convert it to a latitude"
    elif expect.manifold == "simplex" and len(rest := _without_totals(names)) < len(names):
        doubt = f"the columns include their total. Set data.columns to {','.join(rest)}"
    elif expect.coords == "euler" and {*words} == {*BUNGE} and expect.sequence != "ZXZ":
        doubt = (
            f"the columns are Bunge's angles, but they are read in the sequence {expect.sequence}. "
            "Set manifold.sequence to ZXZ"
        )
    elif (
        expect.manifold in ("sphere", "ellipsoid", "projective")
        and expect.coords != "latlon"
        and len(names) <= 3
        and spells_roles(names, GLOBE)
        and (len(names) == 2 or not {"north", "east"} <= {*words})
    ):
        doubt = (
            "the columns are latitudes and longitudes, but they are read as Cartesian coordinates. "
            "Use the manifold sphere or ellipsoid with coords latlon, and without normalize"
        )
    elif (other := _OTHER_PARAMETER.get(expect.manifold)) and (
        found := [name for name in names if re.search(rf"(^|[\W_])({other[0]})$", plain(name))]
    ):
        doubt = f"the column {found[0]} is another parameter than {other[1]}. Convert it"
    else:
        return []
    return [f"{BY_NAMES} {doubt}."]


def _without_totals(names: Sequence[str]) -> list[str]:
    """Not "Total Fe", which is a part."""
    return [name for name in names if _compact(name) not in ("total", "sum", "totals", "summe")]


def stated_order(names: Sequence[str], expect: Expectation) -> list[int]:
    """The positions of a rotation's coordinates in the manifold's order, if the names tell."""
    words = [_compact(name) for name in names]
    if expect.manifold == "pose" and len(names) == 7:
        turn = stated_order(names[3:], Expectation(manifold="rotation", coords=expect.coords))
        return [0, 1, 2, *(3 + at for at in turn)] if turn else []
    if expect.manifold != "rotation":
        return []
    # Other numbered names, such as quat_0, only count the items of an array.
    ends = [re.split(r"[\s_.]", plain(name))[-1] for name in names]
    for parts in _SCALAR_FIRST * (expect.coords in ("xyzw", "wxyz")):
        for spelled in (words, ends):
            if sorted(spelled) == sorted(parts):
                return [spelled.index(parts["wxyz".index(role)]) for role in expect.coords or ""]
    if expect.sequence == "ZXZ" and sorted(words) == sorted(BUNGE):
        return [words.index(word) for word in BUNGE]
    if expect.coords == "matrix" and len(entries := matrix_entries(names)) == len(names) == 9:
        return [entries[place] for place in sorted(entries)]
    if expect.roles and spells_roles(names, expect.roles):  # as in a product, which keeps its order
        return in_role_order(expect.roles, names, list(range(len(names))), "the data")
    return []


def _on_order(
    names: Sequence[str], in_order: list[str], expect: Expectation, is_chosen: bool
) -> str:
    stated, given = ",".join(in_order), ",".join(names)
    doubt = (
        f"the columns {given} are not in the order of the coords {expect.coords}. Set data.columns "
        f"to {stated}, or reorder them so. That is then the order of the mean too."
    )
    if expect.symmetry and not is_chosen:  # it would act on the wrong axes
        raise InputError(f"By their names {doubt} If the names mislead, set it to {given}.")
    return f"{BY_NAMES} {doubt}"


def _compact(name: str) -> str:
    return re.sub(r"[\s_]+|[\[(].*", "", plain(name)).replace("φ", "phi")
