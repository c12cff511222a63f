"""A finished run in words and pictures: the summary and report.html."""
