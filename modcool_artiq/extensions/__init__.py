"""What a lab needs to add a calibration step, a cooling strategy or a fit of its own.

The names in `__all__` of `steps`, `strategies` and `fits` are public.
"""
