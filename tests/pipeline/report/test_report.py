"""report.html: what it says, what it draws, and that a browser shows it without the network."""

import base64
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from run_support import angles_from, command, write_places  # noqa: F401
from s3_server import s3  # noqa: F401

import georce
from georce.geometry.sampling import sample
from georce.pipeline.report import scene
from georce.pipeline.report.page import MOST_GROUPS, write_report
from georce.storage import files
from georce.storage.limits import STORE_BLOCK_ROWS

LATLON = {"name": "sphere", "coords": "latlon"}
PLACES = {"path": "places.csv", "columns": ["lat", "lon"], "weights": "people"}
EXTRAS = {"confidence": 0.95, "pga": True, "per_point": True}


class Page(HTMLParser):
    """The text, the table rows and the pictures of each section."""

    def __init__(self, url):
        super().__init__()
        self.text, self.rows, self.images, self.tags = {"": ""}, {}, {}, set()
        self._section, self._cell = "", None
        self.feed(files.read_bytes(url).decode())
        self.text = {key: " ".join(text.split()) for key, text in self.text.items()}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        attrs = dict(attrs)
        if tag == "section":
            self._section = attrs["id"]
            self.text[self._section] = ""
        elif tag == "img":
            image = ElementTree.fromstring(base64.b64decode(attrs["src"].partition(",")[2]))
            self.images.setdefault(self._section, []).append("".join(image.itertext()))
        elif tag == "tr":
            self._row = []
        elif tag == "td":
            self._cell = ""
        if tag != "b":
            self.text[self._section] += " "

    def handle_endtag(self, tag):
        if tag == "td":
            self._row.append(self._cell.strip())
            self._cell = None
        elif tag == "tr" and self._row:
            self.rows.setdefault(self._section, []).append(self._row)

    def handle_data(self, data):
        self.text[self._section] += data
        if self._cell is not None:
            self._cell += data


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(data, manifold=LATLON, folder="run", **sections):
    if not isinstance(data, dict):
        np.save("points.npy", np.asarray(data, float))
        data = "points.npy"
    overrides = {"output.dir": folder, "tracking.enabled": False, "cluster.executor": "local"}
    return georce.run({"data": data, "manifold": manifold, **sections}, overrides)


def page_of(*arguments, **sections):
    result = run(*arguments, **sections)
    return result, Page(write_report(result.folder))


def numbers(text):
    return [float(each) for each in re.findall(r"-?[\d.]+(?:e[-+]\d+)?", text.replace("−", "-"))]


def figure_after(heading, text):
    return numbers(text.partition(heading)[2].split()[0])[0]


def test_the_page_gives_the_answer_and_keeps_the_two_errors_apart():
    write_places()
    result, page = page_of(PLACES, output=EXTRAS)
    text = page.text["result"]
    assert text.startswith("Converged.")
    shown = [figure_after(" lat ", text), figure_after(" lon ", text)]
    assert shown == pytest.approx(result.mean, rel=1e-7)
    assert figure_after("Spread", text) == pytest.approx(result.variance**0.5, rel=1e-3)
    assert figure_after("Numerical error", text) == pytest.approx(result.error_estimate, rel=0.05)
    radius = result.confidence["radius"]
    assert figure_after("Statistical uncertainty", text) == pytest.approx(radius, rel=0.005)
    assert "95% confidence region" in page.images["data"][0]
    assert "error estimate" in page.images["convergence"][0]


@pytest.mark.parametrize("output", [EXTRAS, {}], ids=["from the run", "from the rows"])
def test_distances_directions_and_outliers_are_those_of_the_data(output):
    points, weights, _ = write_places()
    result, page = page_of(PLACES, output=output)
    angles = angles_from(result.mean, points)

    farthest = np.argsort(-angles)[:10]
    rows = page.rows["farthest"]
    assert [int(row[1]) for row in rows] == farthest.tolist()
    assert [float(row[2]) for row in rows] == pytest.approx(angles[farthest], rel=1e-3)
    assert numbers(rows[0][3]) == pytest.approx(points[farthest[0]], rel=1e-5)

    half = np.median(angles.repeat(weights))
    assert figure_after("within", page.text["distances"]) == pytest.approx(half, rel=0.01)

    north, east = np.radians(points - [0, result.mean[1]]).T
    centre = np.radians(result.mean[0])
    bearing = np.arctan2(
        np.sin(east) * np.cos(north),
        np.cos(centre) * np.sin(north) - np.sin(centre) * np.cos(north) * np.cos(east),
    )
    logs = angles * [np.cos(bearing), np.sin(bearing)]
    variances, vectors = np.linalg.eigh((logs * weights) @ logs.T / weights.sum())
    first = page.rows["directions"][0]
    assert float(first[1]) == pytest.approx(variances[1] ** 0.5, rel=1e-3)
    assert abs(vectors[:, 1] @ numbers(first[4])) == pytest.approx(1, abs=2e-3)
    assert "sample" not in " ".join(page.text.values())


def test_a_sample_of_sorted_rows_covers_them_and_is_called_a_sample():
    more_than_are_read = (scene.BLOCKS_READ + 6) * STORE_BLOCK_ROWS
    _, page = page_of(np.linspace(-1, 1, more_than_are_read)[:, None], "euclidean")
    assert "a random sample of 6,000 rows." in page.text["data"]
    assert "along the line" in page.text["data"]
    assert figure_after("within", page.text["distances"]) == pytest.approx(0.5, abs=0.04)
    assert "estimated from the sample" in page.text["distances"]
    assert "of the sample" in page.text["farthest"]


def test_an_unconverged_point_is_not_called_the_mean():
    write_places()
    _, page = page_of(PLACES, solver={"max_rounds": 1, "tol": 1e-12})
    assert page.text["result"].startswith("Not converged.")
    assert "is the mean only to within its error. Where the solver stopped" in page.text["result"]


def test_a_mean_that_is_not_unique_says_so():
    _, page = page_of([[0, 0], [0, 180]])
    assert page.text["result"].startswith("Not unique.")
    assert "One mean" in page.text["result"]


def test_a_median_is_called_a_median():
    write_places()
    _, page = page_of(PLACES, solver={"statistic": "median"})
    assert "Geometric median of places.csv" in page.text[""]
    assert "least sum of distances" in page.text["result"]
    assert "median" in page.images["data"][0]


@pytest.mark.parametrize(
    ("manifold", "point", "copies"),
    [(LATLON, [10, 20], 1), (LATLON, [90, 0], 30), ("euclidean", [1, 2, 3, 4, 5], 1)],
)
def test_data_without_spread(manifold, point, copies):
    _, page = page_of([point] * copies, manifold, output=EXTRAS)
    assert page.text["result"].startswith("Converged.")
    assert "mean" in page.images["data"][0]
    assert set(page.text) == {"", "result", "data", "convergence"}
    assert "geodesics" not in page.images["data"][0]
    assert not re.search(r"\bnan\b", str(page.text))


@pytest.mark.parametrize(
    ("manifold", "dim", "captions"),
    [
        ({"name": "flat_torus", "coords": "degrees"}, 1, ["round the circle"]),
        ({"name": "flat_torus"}, 2, ["two angles"]),
        ({"name": "fisher_pareto"}, 2, ["The plane"]),
        ({"name": "spd"}, 2, ["Principal-geodesic", "ellipse"]),
        ({"name": "rotation", "coords": "matrix"}, 3, ["two leading directions of 3"]),
        ({"name": "simplex"}, 2, ["ternary"]),
        ({"name": "spd", "coords": "upper"}, 3, ["Principal-geodesic", "its entries"]),
    ],
    ids=lambda value: value["name"] if isinstance(value, dict) else None,
)
def test_each_geometry_gets_its_view(manifold, dim, captions):
    points = sample(georce.manifold(**manifold), dim, 40, np.random.default_rng(0))
    _, page = page_of(points, manifold)
    assert len(page.images["data"]) == len(captions)
    for caption in captions:
        assert caption in page.text["data"]


def test_groups_in_trouble_come_first_and_the_rest_by_size():
    lines = ["small,1,2,1", "torn,0,0,1", "torn,0,180,1", "empty,5,5,0", *["large,3,4,2"] * 3]
    Path("places.csv").write_text("\n".join(["country,lat,lon,people", *lines]))
    _, page = page_of(PLACES | {"group_by": "country"}, output=EXTRAS)
    rows = page.rows["groups"]
    assert [row[1].removeprefix("★ ") for row in rows] == ["empty", "torn", "large", "small"]
    assert [row[3] for row in (rows[0], *rows[2:])] == ["none", "3, 4", "1, 2"]
    assert rows[0][-1] == "Not converged. All its rows have weight 0."
    assert "Not converged: 1 group. Not unique: 1 group." in page.text["result"]
    assert "not converged, or not unique" in page.images["data"][0]


def test_ten_thousand_groups_are_listed_and_more_are_counted():
    rng, count = np.random.default_rng(0), MOST_GROUPS + 7
    points, labels = rng.normal(size=(5, 2 * count)), np.arange(2 * count) % count
    pq.write_table(pa.table({**dict(zip("abcde", points, strict=True)), "g": labels}), "g.parquet")
    _, page = page_of({"path": "g.parquet", "group_by": "g"}, "euclidean")
    assert len(page.rows["groups"]) == 10_000
    _, label, _, mean, *_ = page.rows["groups"][-1]
    assert numbers(mean) == pytest.approx(points[:4, labels == int(label)].mean(axis=1), rel=1e-5)
    assert "Another 7 are listed only in groups.parquet" in page.text["groups"]
    assert Path("run/report.html").stat().st_size < 4e6


AWKWARD = ["<script>alert(1)</script>", r"$\frac{$ &amp; 東京", '"><img src=x>{{ 7 * 7 }}']


def run_with_awkward_text():
    columns = dict(zip(AWKWARD[:2], np.random.default_rng(0).normal(size=(2, 40)), strict=True))
    pq.write_table(pa.table(columns | {"g": [*AWKWARD, "bell\x07"] * 10}), "<i>.parquet")
    return run({"path": "<i>.parquet", "group_by": "g"}, "euclidean")


def test_users_text_stays_text():
    run_with_awkward_text()
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(write_report("run"))
    assert page.tags.isdisjoint({"script", "i"})
    assert "<i>.parquet" in page.text[""]
    labels = {row[1].removeprefix("★ ") for row in page.rows["groups"]}
    assert labels == {*AWKWARD, r"bell\x07"}
    for name in AWKWARD[:2]:
        assert name in page.images["data"][0]


def test_a_browser_shows_every_picture_and_asks_for_nothing():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on the PATH")
    run_with_awkward_text()
    address, events = Path(write_report("run")).as_uri(), []
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    flags += ["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        tab = browser.new_page(viewport={"width": 390, "height": 800})
        tab.on("request", lambda request: events.append(request.url))
        tab.on("console", lambda message: events.append(message.text))
        tab.goto(address)
        widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 3 and all(widths)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        browser.close()
    assert [event for event in events if not event.startswith("data:")] == [address]


def test_data_that_are_gone_changed_or_damaged_are_not_drawn():
    write_places()
    result, whole = page_of(PLACES, output=EXTRAS)

    def assert_only_the_saved_result(reason):
        page = Page(write_report("run"))
        assert "The data are not shown." in page.text["data"] and reason in page.text["data"]
        assert set(page.images) == {"convergence"}
        assert page.text["result"] == whole.text["result"]
        assert page.rows["directions"] == whole.rows["directions"]
        assert int(page.rows["farthest"][0][1]) == result.outliers[0]["row"]

    next(Path(".georce-cache").glob("*/points/c.*")).write_bytes(b"damaged")
    assert_only_the_saved_result("checksum")
    write_places(seed=1)
    assert_only_the_saved_result("The data have changed since the run.")
    Path("places.csv").unlink()
    assert_only_the_saved_result("places.csv")


def test_a_folder_without_a_result_is_refused():
    run([[1, 2]])
    Path("run/result.json").unlink()
    with pytest.raises(georce.InputError, match="no finished run"):
        write_report("run")
    assert not Path("run/report.html").exists()


def test_a_remote_run_folder(s3):  # noqa: F811
    write_places()
    run(PLACES, folder=f"{s3}/run")
    assert write_report(f"{s3}/run") == f"{s3}/run/report.html"
    assert "geodesics" in Page(f"{s3}/run/report.html").images["data"][0]


def test_the_command_writes_the_same_page_as_the_run_did(command):  # noqa: F811
    write_places()
    run(PLACES, output={"report": True})
    first = Path("run/report.html").read_bytes()
    Path("run/report.html").unlink()
    assert command("report", "run")[:2] == (0, "run/report.html\n")
    assert Path("run/report.html").read_bytes() == first
