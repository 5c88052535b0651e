"""Results for other programs, as TIFF and DICOM files, and for the eye, as pictures."""
