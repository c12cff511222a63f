"""What MLflow and the terminal are told of a mean, whatever its shape and its names."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

import georce
from georce.pipeline.report import summary
from georce.pipeline.tracking import answer

ROWS = [[1.0, 2.0], [3.0, 6.0], [10.0, 20.0]]


@pytest.fixture(scope="module")
def result():
    return georce.frechet_mean(ROWS[:2], "euclidean")


def table(text):
    return list(csv.reader(io.StringIO(text)))


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (None, ["0", "1"]),
        (("width (m)", "../höhe"), ["width_m", "höhe"]),
        (("x?", "X!"), ["0", "1"]),
        (("%", "y"), ["0", "1"]),
    ],
)
def test_coordinates_are_metrics_under_names_that_mlflow_takes(result, columns, names):
    expected = {f"mean/{name}": value for name, value in zip(names, (2, 4), strict=True)}
    assert answer.metrics(replace(result, columns=columns)) == pytest.approx(expected)


def test_a_large_point_is_a_few_figures_and_a_table(result):
    large = replace(result, mean=np.full(100, 0.5))
    assert len(answer.metrics(large)) == 4 and answer.metrics(large)["mean/norm"] == 5
    assert table(answer.tables(large)["mean.csv"])[1:] == [[f"{i:02}", "0.5"] for i in range(100)]


def test_a_covariance_is_told_by_its_spectrum_and_its_strongest_correlation(result):
    matrix = np.diag([1.0, 4, 9, 4, 25])
    matrix[1, 3] = matrix[3, 1] = -2  # which splits 4 and 4 into 2 and 6
    covariance = replace(result, mean=matrix)
    assert answer.metrics(covariance) == pytest.approx(
        {
            "mean/trace": 43,
            "mean/log_determinant": np.log(2 * 6 * 9 * 25),
            "mean/largest_eigenvalue": 25,
            "mean/smallest_eigenvalue": 1,
        }
    )
    facts = dict(summary.facts(covariance))
    assert facts["diagonal"] == "1, 4, 9, 4, 25"
    assert facts["eigenvalues"].startswith("25 down to 1;")
    assert facts["correlation"].startswith("strongest -0.500, between 1 and 3")


def test_groups_are_a_table_of_bounded_size(monkeypatch):
    grouped = georce.frechet_mean(ROWS, "euclidean", groups=["a,b", "a,b", "c"])
    header, *rows = table(answer.tables(grouped)["groups.csv"])
    assert header[:3] == ["group", "mean/0", "mean/1"]
    assert {row[0]: float(row[2]) for row in rows} == pytest.approx({"a,b": 4, "c": 20})
    monkeypatch.setattr(answer, "MOST_TABLE_NUMBERS", 2)
    assert len(table(answer.tables(grouped)["groups.csv"])) == 2
    assert "of the first 1 " in answer.description(grouped, "Means")


def test_names_from_the_data_cannot_become_markup(result):
    text = answer.description(replace(result, columns=("<img src=x>", "![a](b)")), "Mean")
    assert "img src=x" in text and not set("<>[]") & set(text)


def test_the_kind_of_minimum_is_told_unless_the_result_is_too_old_to_know(result):
    assert dict(summary.facts(result))["minimum"] == "proved: no point is lower"
    assert "minimum" not in dict(summary.facts(replace(result, minimum=None)))
    grouped = georce.frechet_mean(ROWS, "euclidean", groups=["a", "b", "c"])
    groups = (replace(grouped.groups[0], minimum="local"), *grouped.groups[1:])
    told = answer.description(replace(grouped, groups=groups), "Means")
    assert "proved in 2 groups, local in 1 group" in told
