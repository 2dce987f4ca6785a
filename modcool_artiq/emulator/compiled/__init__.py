"""Execute the machine code that ARTIQ's compiler makes, with the emulated crate behind it.

`core` → `session` (the host's protocol) → `system_calls` → `cpu`. Only `core` needs
ARTIQ. It uses the emulated crate and what lies behind it.
"""
