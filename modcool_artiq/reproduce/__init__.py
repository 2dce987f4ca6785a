"""The figures and numbers of the paper by de Neeve et al., beside ours from the emulator.

`measurements` takes the data, `figures` draws them, and `comparison` tabulates them. This package
uses `lab` and all that lies below.
"""
