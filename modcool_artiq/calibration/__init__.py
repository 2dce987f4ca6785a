"""What the lab believes of its ion, and the schedules that are planned from that.

It uses `files`, and knows of no hardware.
"""
