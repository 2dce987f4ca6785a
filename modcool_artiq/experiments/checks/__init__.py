"""The measurements by which a cooling experiment checks what its result rests on."""
