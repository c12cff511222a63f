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

BUNGE = ("phi1", "phi", "phi2")
# Words for another parameter than the second of a family of distributions, and what to do then.
_OTHER_PARAMETER = {
    "fisher_gaussian": (
        r"var(iance)?s?|(sigma|σ|s) ?\^?2|log ?(var|std|sigma)|prec(ision)?",
        "the standard deviation",
    ),
    "fisher_gamma": (r"scale", "the rate, which is 1/scale"),
}


def on_names(names: Sequence[str], expect: Expectation, is_chosen: bool) -> list[str]:
    """The notes on coordinates with these names, which the user may have chosen."""
    notes = []
    for span, part in expect.parts(len(names)):
        own = names[span]
        if (stated := _stated_order(own, part)) != sorted(stated):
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
    if expect.roles and spells_roles(names, expect.roles):
        return []
    if expect.manifold == "pose" and spells_roles(names, tuple("xyzw")):
        return []
    if expect.manifold == "spd" and matrix_entries(names):
        return []
    taken = (
        f"{'column ' * name.isdecimal()}{name} as {meaning}"
        for name, meaning in zip(names, meanings, strict=True)
    )
    return [f"Read by position: {listing(list(taken))}."]


def _on_other_coordinates(names: Sequence[str], expect: Expectation) -> list[str]:
    words = [_compact(name) for name in names]
    is_euler = any(w in "".join(words) for w in ("yaw", "pitch", "heading", "phi1", "euler"))
    if expect.coords == "rotvec" and is_euler:
        doubt = (
            "the columns are Euler angles, but they are read as a rotation vector. Set "
            "manifold.coords to euler, with manifold.sequence and manifold.degrees"
        )
    elif expect.coords == "euler" and {*words} == {*BUNGE} and expect.sequence != "ZXZ":
        doubt = (
            f"the columns are Bunge's angles, but they are read in the sequence {expect.sequence}. "
            "Set manifold.sequence to ZXZ"
        )
    elif (
        expect.manifold in ("sphere", "ellipsoid", "projective")
        and expect.coords != "latlon"
        and len(names) <= 3
        and {found[0] for name in names if (found := role_of(name, GLOBE))} == {*GLOBE}
    ):
        doubt = (
            "the columns are latitudes and longitudes, but they are read as Cartesian coordinates. "
            "Use the manifold sphere or ellipsoid with coords latlon, and without normalize"
        )
    elif (other := _OTHER_PARAMETER.get(expect.manifold)) and re.search(
        rf"(^|[\W_])({other[0]})($|[\W_])", plain(names[-1])
    ):
        doubt = f"the column {names[-1]} is another parameter than {other[1]}. Convert it"
    else:
        return []
    return [f"{WARNING}by their names {doubt}."]


def _stated_order(names: Sequence[str], expect: Expectation) -> list[int]:
    """The positions of a rotation's coordinates in the manifold's order, if the names tell."""
    words = [_compact(name) for name in names]
    if expect.manifold == "pose" and len(names) == 7:
        turn = _stated_order(names[3:], Expectation(manifold="rotation", coords=expect.coords))
        return [0, 1, 2, *(3 + at for at in turn)] if turn else []
    if expect.manifold != "rotation":
        return []
    # Hamilton's q0 is the scalar. Other numbered names, such as quat_0, only count items.
    if expect.coords in ("xyzw", "wxyz") and sorted(words) == ["q0", "q1", "q2", "q3"]:
        return [words.index(f"q{'wxyz'.index(role)}") for role in expect.coords]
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
        f"by their names the columns {given} are not in the order of the coords {expect.coords}. "
        f"Set data.columns to {stated}, which is then the order of the mean too."
    )
    if expect.symmetry and not is_chosen:  # it would act on the wrong axes
        raise InputError(f"B{doubt[1:]} If the names mislead, set it to {given}.")
    return WARNING + doubt


def _compact(name: str) -> str:
    return re.sub(r"[\s_]+|[\[(].*", "", plain(name)).replace("φ", "phi")
