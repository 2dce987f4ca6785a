"""The `continuous` and `auto` strategies, which choose their own rounds for the least time.

`whole_plan` is the way in. `interleaving` orders the modes, `hybrid` cools one of them, and
`handover` optimises the modular rounds with which that may begin.
"""
