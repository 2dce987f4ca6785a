"""The emulated Sinara crate: timeline, RTIO queues, Urukul cards, and their drivers."""
