"""From a scan to a result: check the options, then prepare, solve, judge and store each slice or volume."""
