"""`status`, `channel` and `explain`: they ask a running lab or controller through its API."""
