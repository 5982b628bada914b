cdef int vector
