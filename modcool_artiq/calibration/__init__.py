"""Host-side planning: theory, schedules, pulses and stored calibrations."""
