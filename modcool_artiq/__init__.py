"""Modular-variable cooling of a trapped ion for ARTIQ."""
