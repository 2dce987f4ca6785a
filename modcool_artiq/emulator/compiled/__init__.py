"""Execute the machine code that ARTIQ's compiler makes, with the emulated crate behind it.

`core` is the driver that experiments use, and the only module here that needs ARTIQ. For each
kernel it makes a `kernel_run`, which plays the firmware's part. That loads the kernel's `image`
into `memory` and runs it on the `cpu`, which stops whenever the kernel calls the firmware. Such a
call is served by `system_calls`, by the C `library`, by `rpc` for calls to the host, or by the
`unwinder` and `handlers` for exceptions.
"""
