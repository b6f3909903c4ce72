"""The filter step and the loops around it, in numba. Each file names the tensor code that it twins.

A kernel works on arrays that its caller made, and returns only numbers: handing an array back runs
Python inside the call, where Ctrl-C becomes a SystemError.
"""
