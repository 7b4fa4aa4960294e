"""The kernel for small states: the same cell of `SERIES` series is one value, so that they all step together.

No lane depends on another. There is no branch on the data either: a series that needs one, for a variance that
cancels or a diffuse state that stays open, is left to the kernel that takes series one by one.
"""
