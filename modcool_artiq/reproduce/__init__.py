"""The paper's figures and numbers, beside ours.

It uses `lab` and all that lies below.
"""
