"""Reading and writing files as people save them: text, tables, HDF5 and Python.

Of the rest of the package it uses only `errors` and `limits`.
"""
