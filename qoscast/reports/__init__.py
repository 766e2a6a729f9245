"""The files that a run leaves behind: report.json, report.html and packet captures."""
