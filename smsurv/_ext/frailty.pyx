"""Adaptive Gauss-Hermite integration over a log-normal frailty."""

from libc.math cimport exp, fabs, log, sqrt

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "simd.h" nogil:
    void exp_array(bint vector, double *x, Py_ssize_t n)


cdef inline double lambert(double y) noexcept nogil:
    """Solve ``w + log(w) = y``, by Newton's method on log(w), which is monotone from above."""
    cdef double x = y if y < 1 else log(y), w, step
    cdef int iteration
    if y < -40:
        return exp(y)
    for iteration in range(50):
        w = exp(x)
        step = (w + x - y) / (w + 1)
        x -= step
        if not fabs(step) > 1e-8:
            break
    return w * (1 - step)


def lognormal_integrals(
    const double[::1] events,
    const double[::1] cumhaz,
    const double[::1] variance,
    const double[::1] nodes,
    const double[::1] weights,
):
    """Return ``K = log E[Z**events * exp(-Z * cumhaz)]`` and its derivatives, for each group.

    The rows of the result are K, K_H, K_psi, K_HH, K_Hpsi, K_psipsi and the mode of log Z, where
    H is `cumhaz` and psi is ``log(variance)``. `nodes` and `weights` are those of a standard
    normal law; their number must be a multiple of four.
    """
    cdef Py_ssize_t g, q, n = nodes.shape[0]
    cdef double d, h, v, w, mode, scale, peak, b, p, z, s, x
    cdef double total, mz, ms, mzz, mzs, mss, z0, s0, half_precision
    result = np.empty((7, events.shape[0]))
    cdef double[:, ::1] out = result
    cdef double[::1] growth = np.empty(n), mass = np.empty(n)
    with nogil:
        for g in range(events.shape[0]):
            d, h, v = events[g], cumhaz[g], variance[g]
            w = lambert(log(v * h) + v * d) if h != 0 else 0
            mode, scale, half_precision = v * d - w, sqrt(v / (1 + w)), 0.5 / v
            z0, s0 = exp(mode), mode * mode * half_precision
            peak = d * mode - h * z0 - s0
            for q in range(n):
                growth[q] = scale * nodes[q]
            exp_array(vector, &growth[0], n)
            for q in range(n):
                x = nodes[q]
                b = mode + scale * x
                mass[q] = d * b - h * z0 * growth[q] - b * b * half_precision - peak + x * x / 2
            exp_array(vector, &mass[0], n)
            # Moments are taken about the mode, which keeps the digits of small variances.
            total = mz = ms = mzz = mzs = mss = 0
            for q in range(n):
                b = mode + scale * nodes[q]
                p, z, s = weights[q] * mass[q], growth[q] - 1, b * b * half_precision - s0
                total += p
                mz += p * z
                ms += p * s
                mzz += p * z * z
                mzs += p * z * s
                mss += p * s * s
            mz, ms = mz / total, ms / total
            out[0, g] = peak + log(total / sqrt(1 + w))
            out[1, g] = -z0 * (1 + mz)
            out[2, g] = s0 + ms - 0.5
            out[3, g] = z0 * z0 * (mzz / total - mz * mz)
            out[4, g] = -z0 * (mzs / total - mz * ms)
            out[5, g] = mss / total - ms * ms - (s0 + ms)
            out[6, g] = mode
    return result
