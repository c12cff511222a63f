"""The result as a value and as files."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from georce import InputError, Result
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.protocol import Solution
from georce.storage.rows.raw import Schema


def result_of(statuses, errors, labels=None, **details):
    count = len(statuses)
    solution = Solution(
        means=np.arange(count * 4).reshape(count, 2, 2) / 3,
        variances=np.arange(count) + 0.5,
        error_estimates=np.array(errors),
        statuses=statuses,
        reasons=[f"reason {index}" for index in range(count)],
        minima=["proved", "local", "searched"][:count],
        rounds=3,
        rows_read=np.int64(30),
        all_rows_read=np.True_,
        method="full",
        geodesics="georce",
        details=details,
    )
    sizes = None if labels is None else np.arange(count) + 1
    source = SimpleNamespace(
        n_rows=10, n_skipped=1, columns=None, notes=[], group_labels=labels, group_sizes=sizes
    )
    source.n_filtered, source.schema = 0, Schema((2, 2), group_by="label")
    return Result.from_solution(solution, source, SimpleNamespace(name="spd", coords="matrix"))


def test_json_is_strict_and_reads_back_exactly():
    result = result_of(["not_converged"], [np.inf], pga={"variances": np.array([1.0, np.nan])})
    document = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert document["error_estimate"] is None
    assert document["pga"] == {"variances": [1.0, None]}
    assert (document["format_version"], document["n_points"]) == (1, 9)
    again = Result.from_json(result.to_json())
    np.testing.assert_array_equal(again.mean, result.mean, strict=True)
    assert again.error_estimate == np.inf
    assert again.to_json() == result.to_json()


def test_details_are_attributes_that_survive_pickling():
    result = pickle.loads(pickle.dumps(result_of(["converged"], [0.0], paper={"energy": 2})))
    assert (result.paper, result.confidence) == ({"energy": 2}, None)
    with pytest.raises(AttributeError, match="meen"):
        _ = result.meen


def test_a_grouped_result_is_as_good_as_its_worst_group(tmp_path):
    statuses = ["converged", "not_converged", "not_unique"]
    folder = RunFolder(str(tmp_path))
    folder.write_result(result_of(statuses, [1e-9, np.inf, 0.0], labels=["NA", "007", ""]))
    result = folder.read_result()
    assert (result.status, result.mean, result.error_estimate) == ("not_converged", None, np.inf)
    assert [each.minimum for each in (result, *result.groups)] == [
        "local",
        "proved",
        "local",
        "searched",
    ]
    assert result.reason == "1 of 3 groups converged. Group '007': reason 1"
    assert [(group.label, group.n_points) for group in result.groups][:2] == [("NA", 1), ("007", 2)]
    np.testing.assert_array_equal(result.groups[1].mean, np.arange(4, 8).reshape(2, 2) / 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format_version": 2}', "Upgrade"), ('{"format_version": 1', "damaged"), ("[]", "damaged")],
)
def test_a_later_or_damaged_result_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Result.from_json(text)
