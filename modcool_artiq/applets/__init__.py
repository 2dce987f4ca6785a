"""Dashboard applets. Each is run as `python -m modcool_artiq.applets.<name>`, and needs ARTIQ."""
