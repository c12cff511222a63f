"""Formats that are known by their first bytes but not read, each with a way to load it."""

import re

from georce.errors import InputError

_ARRAY = "Load it with {}, and save an array with a point in each row by numpy.save"
_TABLE = "Load it with {}, and save the table with to_parquet"
_TO_TPS = "Convert it to TPS, as with {} and writeland.tps of R's geomorph"

# A signature, what it marks, and what to do.
_UNREAD = [
    (rb"\x80[\x02-\x05]", "a pickle, which could run code and is never opened",
     "If you trust it, load it yourself and save the points as .npy"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", "Save the sheet as CSV"),
    (rb"MATLAB \d", "a MATLAB file", _ARRAY.format("scipy.io.loadmat, or h5py from version 7.3")),
    (rb"GRIB..[\0-\xff][\x01\x02]", "a GRIB file", _ARRAY.format("xarray and cfgrib")),
    (rb".{344}n[+i]1\0|.{4}n[+i]2\0", "a NIfTI image",
     "Load it with nibabel, and save its voxels by numpy.save: for tensors, "
     "nibabel.load(path).get_fdata().reshape(-1, 6). FSL's order is the coords upper, and that of "
     "ANTs and DIPY lower"),
    (rb"NRRD000\d", "an NRRD image", _ARRAY.format("pynrrd")),
    (rb"mrtrix image", "an MRtrix image",
     "Convert it to NIfTI with mrconvert, and load that with nibabel"),
    (rb".{128}DICM", "a DICOM image", _ARRAY.format("pydicom")),
    (rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d|\xffBIOSEMI|\0\0\0d\0\0\0\x1f",
     "a recording in EDF, BDF or FIF",
     "Load it with MNE, and save the covariance of each trial by numpy.save"),
    (rb"SIMPLE  = ", "a FITS file",
     "Load it with astropy.table.Table.read, and write the table as CSV"),
    (rb"\0\0\x27\x0a\0{20}", "a shapefile", _TABLE.format("geopandas.read_file")),
    (rb"SQLite format 3.{53}GPKG", "a GeoPackage", _TABLE.format("geopandas.read_file")),
    (rb"SQLite format", "an SQLite database", _TABLE.format("pandas.read_sql")),
    (rb"ORC[\0-\x08\x0a-\x1f]", "an ORC file", _TABLE.format("pandas.read_orc")),
    (rb"Obj\x01", "an Avro file", "Load it with polars.read_avro, and save it with write_parquet"),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file",
     _TABLE.format("pandas.read_stata")),
    (rb"\$FL[23]@\(#\)", "an SPSS file", _TABLE.format("pandas.read_spss")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _TABLE.format("pandas.read_sas")),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", "an R data file",
     "Load it in R, and save it with write.csv"),
    (rb'.{4}\0{4}\{"', "a safetensors file", _ARRAY.format("safetensors.numpy.load_file")),
    (rb"#ROSBAG|\x89MCAP", "a ROS recording",
     "Export its poses in TUM's format, as with evo_traj --save_as_tum"),
    (rb"ply\r?\nformat |# \.PCD |LASF[\0-\x08]", "a point cloud", _ARRAY.format("open3d or laspy")),
    (rb"II\*\0|MM\0\*|\x89PNG|\xff\xd8\xff", "an image",
     _ARRAY.format("imageio, or rasterio for a GeoTIFF")),
    (rb'(?i)(\s*"[^\r\n]*[\r\n])*\s*1\s+\d+(L\s+\d+L?\s+[01]\b|\s+\d+L?\s+[01]\b[^\r\n]*dim\s*=)',
     "an NTSYS (NTS) file", _TO_TPS.format("readland.nts")),
    (rb"(?i)(\s*'[^\r\n]*[\r\n])*\s*\[individuals\]", "a Morphologika file",
     _TO_TPS.format("read.morphologika")),
    (rb".{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a", "an archive", "Unpack it first"),
    (rb'\s*\{.*"Feature(Collection)?"', "GeoJSON", _TABLE.format("geopandas.read_file")),
    (rb'\s*(\{\s*"|\[\s*[\[{])', "JSON",
     _TABLE.format("pandas.read_json, with lines=True for an object on each line")),
    (rb"(?i)\s*<.*<(kml|gpx)\b", "KML or GPX", _TABLE.format("geopandas.read_file")),
    (rb"(?i)\s*<(\?xml|!doctype|html)", "XML or a web page",
     _TABLE.format("pandas.read_xml or read_html")),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull"),
]  # fmt: skip


def refuse_unread(name: str, start: bytes) -> None:
    """Raise if a file that begins with `start` is in one of these formats."""
    for signature, kind, advice in _UNREAD:
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{name} is {kind}. {advice}.")
