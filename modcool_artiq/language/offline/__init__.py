"""Our own subset of ARTIQ's language, for machines without ARTIQ.

It uses nothing else of this package.
"""
