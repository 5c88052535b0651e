"""Faults of the detector and the tube, found in the readings and corrected.

`correct` has the order of the steps, and `channel` what they work on. Each fault has a module of its own.

Only what no object could have caused is corrected. A *witness* is whatever else would have seen such an object: the
cells beside the suspect, the opposite rays, the next rows, or another channel.
"""
