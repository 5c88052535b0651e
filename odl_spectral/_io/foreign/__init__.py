"""What scanners' own files state about a scan, and the scan file that `init` starts from it."""
