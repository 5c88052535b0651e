"""One reader for each file format that can hold an array.

To add a format, write a module with a subclass of `interface.Reader`, and add that class to `registry.READERS`.
`numpy_files` has the shortest example. A subclass of `interface.FrameReader` can also be the frames in a `folder`.
"""
