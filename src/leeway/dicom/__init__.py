"""Reading and writing DICOM. Read tolerantly, write strictly."""
