"""Reading and writing files as people save them: text, tables, HDF5 and Python.

It uses only the loose modules at the top.
"""
