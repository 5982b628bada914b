"""The choice between the kernels' vector and portable loops, made at run time."""

cdef extern from "simd.h":
    bint has_avx2()

vector = has_avx2()


def use_vector_code(bint wanted):
    """Choose between the AVX2 and the portable loops; return whether AVX2 is now in use."""
    global vector
    vector = wanted and has_avx2()
    return vector
