"""Text as people save it gives the clean file's result, or a message that names the option."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from storage_helpers import LATLON, ON_EARTH, everything, labels_of

from georce.errors import InputError
from georce.storage.readers.text import reader
from georce.storage.source import Expectation

POINTS = [[48.85, 2.35], [-22.5, 17.0], [0.125, -170.25]]
ROWS = "48.85,2.35\n-22.5,17\n0.125,-170.25\n"
CLEAN = "lat,lon\n" + ROWS
NAMED = "name,lat,lon\n{},48.85,2.35\n{},-22.5,17\n{},0.125,-170.25\n"

FORMS = {
    "clean": CLEAN,
    "no header": ROWS,
    "no final line break": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  lat     lon\n 48.85    2.35 \n-22.5\t\t17\n  0.125 -170.25\n",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": ROWS.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": ROWS.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'lat,lon\n"48,85","2,35"\n"-22,5",17\n"0,125","-170,25"\n',
    "title": "Places\nExported on 3 May 2024\n\n" + CLEAN,
    "title with a comma": "Places, worldwide\n" + CLEAN,
    "padded title, no header": "Places,\n,\n" + ROWS,
    "key and value lines": "Author,Someone\nRows,3\n" + CLEAN,
    "sep line": "sep=,\n" + ROWS,
    "comments": "# one, two\n% three\n" + CLEAN.replace("-22.5", "# 1,2\n#3,4\n-22.5") + "# end",
    "long preamble": "# a remark, 1\n" * 5000 + CLEAN,
    "header in a comment": "# from a survey\n# lon lat\n2.35 48.85\n17 -22.5\n-170.25 0.125\n",
    "units": "lon,lat\ndegrees_east,degrees_north\n2.35,48.85\n17,-22.5\n-170.25,0.125\n",
    "rule under the header": "lat    lon\n-----  -----\n" + ROWS.replace(",", "  "),
    "blank rows": "\n\nlat,lon\n\n48.85,2.35\n , \n-22.5,17\n   \n,\n0.125,-170.25\n\n\x1a",
    "stray spaces and case": " LAT , Lon \n 48.85 , 2.35\n-22.5 ,17\xa0\n0.125, -170.25\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows only": "lat,lon\n" + ROWS.replace("\n", ",\n"),
    "header repeated": CLEAN.replace("0.125", "\ufefflat,lon\n0.125"),
    "other spellings": "lat,lon\n+4.885e1,2.35°\n−22.5,17.\n.125,-1.7025D2\n",
    "pandas index": ",lat,lon\n0,48.85,2.35\n1,-22.5,17\n2,0.125,-170.25\n",
    "pandas bare array": ",0,1\n0,48.85,2.35\n1,-22.5,17\n2,0.125,-170.25\n",
    "r table": '"lat" "lon"\n"1" 48.85 2.35\n"2" -22.5 17\n"3" 0.125 -170.25\n',
    "quoted text": NAMED.format('"Paris, France"', '"say ""hi"""', '"two\nlines, 3"'),
    "stray quotes": NAMED.format('"Paris', 'a 12" disc', 'end"'),
    "stray quotes that pair up": NAMED.format('"Paris', "Windhoek", 'Island"').replace(",", "\t"),
    "last fields left out": "lat,lon,note\n48.85,2.35,a\n-22.5,17\n0.125,-170.25,b\n",
    "colours": NAMED.format("#ff0000", "#00ff00", "#0000ff"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_points(read, form):
    np.testing.assert_array_equal(everything(read(FORMS[form].encode(), ON_EARTH)).points, POINTS)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_encodings(read, encoding):
    content = NAMED.format("Zürich", "São Paulo", "Zürich").replace("lat", "Höhe")
    source = read(content.encode(encoding), columns="HÖHE,lon", group_by="name")
    np.testing.assert_array_equal(everything(source).points, POINTS)
    assert labels_of(source) == ["Zürich", "São Paulo", "Zürich"]
    assert any("cp1252" in note for note in source.notes) == (encoding == "cp1252")


def test_a_code_page_follows_from_the_option_or_from_the_names_asked_for(read):
    cities = ["Москва", "Санкт-Петербург", "Новосибирск"]
    content = NAMED.format(*cities).replace("name", "Город").encode("cp1251")
    assert labels_of(read(content, group_by="город")) == cities
    assert labels_of(read(content, group_by=0, encoding="cp1251")) == cities
    with pytest.raises(InputError, match=r"data\.encoding"):
        read(content, group_by=0, encoding="utf-8")


def zipped(content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("readme.txt", "About this file")
        file.writestr("places.csv", content)
    return archive.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_compressed_text_is_read_and_a_cut_file_is_refused(read, packer):
    packed = PACKERS[packer]((CLEAN + ROWS * 99).encode())
    np.testing.assert_array_equal(everything(read(packed)).points, POINTS * 100)
    with pytest.raises(InputError, match="damaged or cut short"):
        read(packed[:-12])


def test_labels_stay_text(read):
    labels = ["NA", "007", "7", "", "null", "7.0", " NA ", "e\u0301", "é", "na"]
    source = read(("g,x\n" + "".join(f"{label},1\n" for label in labels)).encode(), group_by="g")
    assert source.group_labels == ["NA", "007", "7", "", "null", "7.0", "é", "na"]
    assert "'NA' and 'na' are nearly the same" in source.notes[-1]


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ",")])
def test_a_column_that_starts_with_whole_numbers(read, monkeypatch, delimiter, decimal):
    monkeypatch.setattr(reader, "READ_BYTES", 4096)
    content = "x|y\n" + "1|2\n" * 5000 + "1.5|2.25\n"
    source = read(content.replace(".", decimal).replace("|", delimiter).encode())
    np.testing.assert_array_equal(everything(source).points, [[1, 2]] * 5000 + [[1.5, 2.25]])


def test_columns_follow_their_names(read):
    source = read(b"id,Longitude,Latitude\n1,170,10\n", ON_EARTH, columns="longitude,latitude")
    assert (source.columns, source.read(0).points.tolist()) == (
        ("Latitude", "Longitude"),
        [[10, 170]],
    )
    assert "in the order Latitude, Longitude" in source.notes[0]
    poses = b"# t tx ty tz qx qy qz qw\n0.5 7 8 9 1 2 3 4\n"
    for columns in (None, "qx,qy,qz,qw", "4-7", "q*"):
        source = read(poses, Expectation(roles=("w", "x", "y", "z")), columns=columns)
        assert source.read(0).points.tolist() == [[4, 1, 2, 3]]


@pytest.mark.parametrize(
    "names",
    ["lng,lat", "decimalLongitude,decimalLatitude", "LON_DD,north", "east,Lat (°)", "Länge,Breite"],
)
def test_spellings_of_latitude_and_longitude(read, names):
    source = read(f"{names}\n170,10\n".encode(), Expectation(roles=LATLON))
    assert source.read(0).points.tolist() == [[10, 170]]


AMBIGUOUS = [
    ("x\ty\n1,250\t2,500\n", "data.decimal", {"decimal": ","}, [[1.25, 2.5]]),
    ("x\ty\n1,250\t2,500\n", "data.thousands", {"thousands": ","}, [[1250, 2500]]),
    ("x;n\n1,5;2.500\n2,5;7\n", "data.thousands", {"thousands": "."}, [[1.5, 2500], [2.5, 7]]),
    ("x\n1,5\n2,25\n", "data.decimal", {"decimal": ","}, [[1.5], [2.25]]),
    ("x\n1,5\n2,25\n", "data.delimiter", {"delimiter": ","}, [[1, 5], [2, 25]]),
    ("0,1\n0.5,2.5\n", "data.header", {"header": True}, [[0.5, 2.5]]),
    ("0,1\n0.5,2.5\n", "data.header", {"header": False}, [[0, 1], [0.5, 2.5]]),
    ("g,x\na,1\n#b,2\n", "data.comment", {"comment": "#"}, [[1]]),
    ("g,x\na,1\n#b,2\n", "data.comment", {"comment": ""}, [[1], [2]]),
    ("g,x\na,1\nb,2\nTotal,3\n\n", "data.total_row", {"total_row": True}, [[1], [2]]),
    ("g,x\na,1\nb,2\nTotal,3\n", "data.total_row", {"total_row": False}, [[1], [2], [3]]),
    ("2\n1.5 2.5\n3.5 4.5\n", "data.skip_rows", {"skip_rows": 1}, [[1.5, 2.5], [3.5, 4.5]]),
]


@pytest.mark.parametrize(("content", "option", "settled", "points"), AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, settled, points):
    with pytest.raises(InputError, match=option):
        read(content.encode())
    assert everything(read(content.encode(), **settled)).points.tolist() == points


def test_thousands_that_can_be_nothing_else(read):
    content = b"x;n;m\n1,5;1.234.567;1 000\n2,5;2.500;12'500\n"
    assert everything(read(content)).points.tolist() == [[1.5, 1234567, 1000], [2.5, 2500, 12500]]


def test_map_axes_are_not_taken_for_latitude_and_longitude(read):
    with pytest.raises(InputError, match="--columns y,x"):
        read(b"X,Y\n10,20\n", ON_EARTH)
    assert read(b"X,Y\n10,20\n", ON_EARTH, columns="y,x").read(0).points.tolist() == [[20, 10]]


def test_wide_rows(read, tmp_path):
    points = np.random.default_rng(0).normal(size=(70, 64 * 64))
    np.savetxt(tmp_path / "matrices.csv", points, delimiter=",")
    np.testing.assert_array_equal(everything(read(tmp_path / "matrices.csv")).points, points)
