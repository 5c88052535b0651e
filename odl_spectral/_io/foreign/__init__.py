"""What scanners' own files state about a scan, and the scan file that `init` starts from it.

To add a scanner, write a module with a function that takes a path and returns a `description.Description`, or None if
the file is not that scanner's. Then add the function to `describe.DESCRIBERS`.
"""
