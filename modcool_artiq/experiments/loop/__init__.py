"""The scan loop that every experiment shares.

A shot has three parts. Its *lead* prepares the ion and may cool it, and is the same for many shots.
Its *probe* is what the experiment scans, and ends in detection. A second count follows after 854 nm
light has brought the ion back from D5/2. This *reference count* shows that the ion is still there.
"""
