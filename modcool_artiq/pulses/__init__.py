"""From cooling rounds and probe pulses to a timed list of pulses, which names no device.

`builder` says what the light is for, `tones` works out the 729 nm settings, and `timeline` decides
when each pulse plays. A back end, such as `sinara`, turns the `pulse_list` into a program of switch
edges and DDS words.
"""
