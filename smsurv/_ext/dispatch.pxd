cdef bint vector
