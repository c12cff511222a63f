"""Random tables, saved in random ways, read back as the same numbers."""

import gzip
import tempfile
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from georce.storage.options import ReadOptions
from georce.storage.readers.formats import open_reader
from georce.storage.readers.inputs import find_inputs
from georce.storage.readers.text import parser
from georce.storage.readers.text import reader as text
from georce.storage.rows.validation import find_faults
from georce.storage.source import Expectation

SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)
WORDS = ["NA", "007", "Zürich", "null", "b"]
PHRASES = ["New York", "a, b; c", 'say "hi"', "two\nlines"]
STRAYS = ['"open', 'shut"', '12" disc']


def read(content, **options):
    """The numbers, labels and invalid rows that the reader gives the store."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        reader = open_reader(
            find_inputs([file.name]).files[0], ReadOptions(**options), Expectation()
        )
        parts = [task() for task in reader.tasks()]
    faults = filter(None, (find_faults(raw, reader.schema, Expectation()) for raw in parts))
    return (
        np.concatenate([raw.points for raw in parts]),
        [raw.labels.names[code] for raw in parts for code in raw.labels.codes],
        [record[1:] for found in faults for record in found.records()],
    )


@st.composite
def saved_tables(draw):
    """A file, the options that name its columns, and the numbers and labels in it."""
    width, count = draw(st.integers(2, 5)), draw(st.integers(3, 40))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    numbers = rng.normal(size=(count, width)) * 10.0 ** rng.integers(-8, 9, width)
    whole = draw(st.integers(0, count - 1))
    numbers[:whole] = np.round(numbers[:whole]) + 7
    delimiter = draw(st.sampled_from([",", ";", "\t", "|", " ", "   ", ", "]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    quoting = draw(st.sampled_from(["none", "quoted", "stray"]))
    choices = WORDS + {"none": [], "quoted": PHRASES, "stray": STRAYS[:2]}[quoting]
    labels = [str(label) for label in rng.choice(choices, count)]
    place = draw(st.integers(0, width))

    def line(cells, label):
        label = '"' + label.replace('"', '""') + '"' if quoting == "quoted" else label
        return delimiter.join([*cells[:place], label, *cells[place:]])

    lines = [
        line([repr(value).removesuffix(".0").replace(".", decimal) for value in row], label)
        for row, label in zip(numbers.tolist(), labels, strict=True)
    ]
    for filler in draw(st.lists(st.sampled_from(["", "  ", "# a remark", delimiter * width]))):
        lines.insert(rng.integers(1, len(lines) + 1), filler)
    names = [f"col{position}" for position in range(width)]
    options = {"columns": names, "group_by": "label"}
    header = draw(st.sampled_from(["plain", "upper", "comment", "none"]))
    if header == "none":
        options = {"group_by": place}
    else:
        top = line(names, "label")
        lines.insert(0, {"plain": top, "upper": top.upper(), "comment": f"# {top}"}[header])
    lines[:0] = draw(st.sampled_from([[], ["Survey", ""], ["# made in 2024, by hand", "#"]]))
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    content = ending.join(lines) + draw(st.sampled_from(["", ending]))
    content = content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return gzip.compress(content) if draw(st.booleans()) else content, options, numbers, labels


@SEEDED
@given(saved_tables(), st.sampled_from([97, 2**22]))
def test_a_saved_table_reads_back(table, chunk_bytes):
    content, options, numbers, labels = table
    with mock.patch.object(text, "READ_BYTES", chunk_bytes):
        points, found, _ = read(content, **options)
    np.testing.assert_array_equal(points, numbers)
    assert found == labels


CELLS = [
    *("1", "-2.5", "3e2", "+4", ".5", " 6 ", '"7"', "1,5", "1_0", "0x10", "1e", "nan(1)", "1e999"),
    *(
        "",
        "NA",
        "inf",
        "-",
        "a",
        "a b",
        '"a',
        'a"',
        '"a"b',
        '""',
        ' "a"',
        '"a;b"',
        "#N/A",
        '"a\nb"',
        "\t",
    ),
]


@SEEDED
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=4), min_size=1, max_size=3),
    st.sampled_from([";", "\t", " "]),
    st.sampled_from(".,"),
)
def test_arrow_and_the_line_parser_agree_on_odd_rows(odd, delimiter, decimal):
    rows = [["x", "g", "y"], *[["1", "a", "2"]] * 5, *odd, ["3", "b", "4"]]
    content = "".join(delimiter.join(row) + "\n" for row in rows).encode()
    options = {"delimiter": delimiter, "decimal": decimal, "group_by": "g"}
    with mock.patch.object(parser.ChunkParser, "_by_arrow", return_value=None):
        by_lines = read(content, **options)
    np.testing.assert_equal(read(content, **options), by_lines)
