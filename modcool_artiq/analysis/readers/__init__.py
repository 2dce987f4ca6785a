"""Read scans from our own results files, and from a lab's tables and datasets.

`results` reads our own runs. For any other file, `lab_file` opens it and chooses its rows, and the
modules named `*_columns` find the columns that a fit needs. It uses `files`, and no plot.
"""
