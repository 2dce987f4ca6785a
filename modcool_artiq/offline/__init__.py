"""The parts of ARTIQ that a machine without it needs: its language, and a way to run."""
