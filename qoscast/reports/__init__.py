"""What a run leaves behind: report.json (`document`), report.html (`page`) and packet `captures`."""
