"""The scan file: reading, writing and starting one."""
