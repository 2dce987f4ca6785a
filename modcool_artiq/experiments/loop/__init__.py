"""The one scan loop: taking, recording and showing scans, through pauses and faults.

It uses `hardware` and `analysis`, and no experiment.
"""
