"""From a scan to a result: options, single jobs, and running many of them."""
