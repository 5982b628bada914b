"""The choice among the kernels' vector and portable loops, made at run time."""

cdef extern from "simd.h":
    int widest_instructions()

# In the order of their codes in simd.h.
_NAMES = ("portable", "avx2", "avx512")

vector = widest_instructions()


def use_instructions(str widest):
    """Use nothing wider than "portable", "avx2" or "avx512", and return the name of what is used."""
    global vector
    vector = min(_NAMES.index(widest), widest_instructions())
    return _NAMES[vector]
