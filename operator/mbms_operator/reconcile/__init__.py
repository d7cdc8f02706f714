"""One runner for each Bmsc, which brings the air in line with the specs and status in line with the air."""
