import pytest

from georce.pipeline.yaml_text import parse


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_no_break_spaces_count_as_spaces_in_the_layout_but_not_in_values(encoding):
    text = "data:~\n~~path:~ a~b.csv\n  columns:\n  -~dec\nmanifold:~sphere\n".replace(
        "~", "\u00a0"
    )
    expected = {"data": {"path": "a\u00a0b.csv", "columns": ["dec"]}, "manifold": "sphere"}
    assert parse(text.encode(encoding), "a.yaml") == expected
