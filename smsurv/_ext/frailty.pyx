"""Sums over the nodes of a quadrature over each group's frailty."""

from libc.math cimport exp, fabs, log, sqrt

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "simd.h" nogil:
    void exp_array(int vector, double *x, Py_ssize_t n)

# A product of hazards is kept between the inverse of this and this, where it has all its digits.
cdef double LARGEST_PRODUCT = 1e300


cdef inline double lambert(double y) noexcept nogil:
    """Solve ``w + log(w) = y``, by Newton's method on log(w), which is monotone from above."""
    cdef double log_w = y if y < 1 else log(y)
    cdef double w, step
    cdef int iteration
    # Here w is below 1e-17, so log(w) equals y to the last digit.
    if y < -40:
        return exp(y)
    for iteration in range(50):
        w = exp(log_w)
        step = (w + log_w - y) / (w + 1)
        log_w -= step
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
    """Integrate each group's likelihood over a log-normal frailty Z, with derivatives.

    Computes ``K = log E[Z**d * exp(-Z * H)]``, where log Z is normal with mean 0 and variance v.
    The nodes are centred on the mode of the integrand, and scaled by its curvature there. The
    derivatives are posterior means and covariances of Z and of ``s = log(Z)**2 / (2 * v)``.

    Parameters
    ----------
    events, cumhaz, variance : ndarray of shape (n_groups,)
        The number of events d, the cumulative hazard H and the variance v.
    nodes, weights : ndarray of shape (n_nodes,)
        A rule for the standard normal distribution. `n_nodes` must be a multiple of four.

    Returns
    -------
    ndarray of shape (7, n_groups)
        K, K_H, K_psi, K_HH, K_Hpsi, K_psipsi and the mode of log Z, where ``psi = log(v)``.
    """
    cdef Py_ssize_t n_nodes = nodes.shape[0]
    cdef Py_ssize_t group, node
    cdef double d, H, v, w, mode, scale, peak, log_z, posterior, z, s, x
    cdef double z_at_mode, s_at_mode, half_precision
    cdef double mean_z, mean_s
    cdef double total, sum_z, sum_s, sum_zz, sum_zs, sum_ss
    result = np.empty((7, events.shape[0]))
    cdef double[:, ::1] out = result
    cdef double[::1] growth = np.empty(n_nodes)
    cdef double[::1] mass = np.empty(n_nodes)
    with nogil:
        for group in range(events.shape[0]):
            d = events[group]
            H = cumhaz[group]
            v = variance[group]
            w = lambert(log(v * H) + v * d) if H != 0 else 0
            mode = v * d - w
            scale = sqrt(v / (1 + w))
            half_precision = 0.5 / v
            z_at_mode = exp(mode)
            s_at_mode = mode * mode * half_precision
            peak = d * mode - H * z_at_mode - s_at_mode
            for node in range(n_nodes):
                growth[node] = scale * nodes[node]
            exp_array(vector, &growth[0], n_nodes)
            for node in range(n_nodes):
                x = nodes[node]
                log_z = mode + scale * x
                mass[node] = (
                    d * log_z - H * z_at_mode * growth[node] - log_z * log_z * half_precision
                    - peak + x * x / 2
                )
            exp_array(vector, &mass[0], n_nodes)
            # Moments are taken about the mode, which keeps the digits of small variances.
            total = 0
            sum_z = 0
            sum_s = 0
            sum_zz = 0
            sum_zs = 0
            sum_ss = 0
            for node in range(n_nodes):
                log_z = mode + scale * nodes[node]
                posterior = weights[node] * mass[node]
                z = growth[node] - 1
                s = log_z * log_z * half_precision - s_at_mode
                total += posterior
                sum_z += posterior * z
                sum_s += posterior * s
                sum_zz += posterior * z * z
                sum_zs += posterior * z * s
                sum_ss += posterior * s * s
            mean_z = sum_z / total
            mean_s = sum_s / total
            out[0, group] = peak + log(total / sqrt(1 + w))
            out[1, group] = -z_at_mode * (1 + mean_z)
            out[2, group] = s_at_mode + mean_s - 0.5
            out[3, group] = z_at_mode * z_at_mode * (sum_zz / total - mean_z * mean_z)
            out[4, group] = -z_at_mode * (sum_zs / total - mean_z * mean_s)
            out[5, group] = sum_ss / total - mean_s * mean_s - (s_at_mode + mean_s)
            out[6, group] = mode
    return result


cdef require_events(const Py_ssize_t[::1] codes, Py_ssize_t n_groups, bint fits):
    """Raise unless the shapes fit, and each event has one of the groups."""
    cdef Py_ssize_t event
    if not fits:
        raise ValueError("The shapes of the arrays do not fit together.")
    for event in range(codes.shape[0]):
        if not 0 <= codes[event] < n_groups:
            raise IndexError("An event's group is out of range.")


def log_total_hazards(
    const double[::1] excess,
    const double[::1] expected,
    const Py_ssize_t[::1] codes,
    const double[:, ::1] frailty,
):
    """Sum ``log(excess * Z + expected)`` over each group's events, at each node.

    The hazards are multiplied, and a logarithm is taken only before their product leaves the range
    of numbers. They rise with Z, so only the first and the last node need watching.

    Parameters
    ----------
    excess, expected : ndarray of shape (n_events,)
    codes : ndarray of shape (n_events,)
        The group of each event.
    frailty : ndarray of shape (n_groups, n_nodes)
        Z, which does not fall from one node to the next.

    Returns
    -------
    ndarray of shape (n_groups, n_nodes)
    """
    cdef Py_ssize_t n_nodes = frailty.shape[1]
    cdef Py_ssize_t last = n_nodes - 1
    cdef Py_ssize_t event, group, node
    cdef double slope, intercept, lowest, highest
    require_events(
        codes, frailty.shape[0], n_nodes > 0 and excess.shape[0] == expected.shape[0] == len(codes)
    )
    logs = np.zeros((frailty.shape[0], n_nodes))
    products = np.ones((frailty.shape[0], n_nodes))
    cdef double[:, ::1] log_view = logs
    cdef double[:, ::1] product = products
    with nogil:
        for event in range(codes.shape[0]):
            group = codes[event]
            slope = excess[event]
            intercept = expected[event]
            lowest = product[group, 0] * (slope * frailty[group, 0] + intercept)
            highest = product[group, last] * (slope * frailty[group, last] + intercept)
            if lowest * LARGEST_PRODUCT < 1 or highest > LARGEST_PRODUCT:
                for node in range(n_nodes):
                    log_view[group, node] += log(product[group, node])
                    product[group, node] = 1
            for node in range(n_nodes):
                product[group, node] *= slope * frailty[group, node] + intercept
    logs += np.log(products, out=products)
    return logs


def excess_shares(
    const double[::1] excess,
    const double[::1] expected,
    const Py_ssize_t[::1] codes,
    const double[:, ::1] frailty,
):
    """Return ``excess * Z / (excess * Z + expected)``, of shape (n_events, n_nodes).

    The arguments are those of `log_total_hazards`.
    """
    cdef Py_ssize_t event, group, node
    cdef double slope, intercept, hazard
    require_events(codes, frailty.shape[0], excess.shape[0] == expected.shape[0] == len(codes))
    result = np.empty((codes.shape[0], frailty.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        for event in range(codes.shape[0]):
            group = codes[event]
            slope = excess[event]
            intercept = expected[event]
            for node in range(frailty.shape[1]):
                hazard = slope * frailty[group, node]
                out[event, node] = hazard / (hazard + intercept)
    return result


def centre_rows(
    double[:, ::1] values,
    const double[::1] means,
    const double[:, ::1] scales,
    const Py_ssize_t[::1] codes,
):
    """Do ``values[:] = (values - means[:, None]) * scales[codes]``.

    Parameters
    ----------
    values : ndarray of shape (n_events, n_nodes)
    means : ndarray of shape (n_events,)
    scales : ndarray of shape (n_groups, n_nodes)
    codes : ndarray of shape (n_events,)
    """
    cdef Py_ssize_t event, group, node
    cdef double mean
    cdef bint same_events = values.shape[0] == means.shape[0] == codes.shape[0]
    require_events(codes, scales.shape[0], same_events and values.shape[1] == scales.shape[1])
    with nogil:
        for event in range(codes.shape[0]):
            group = codes[event]
            mean = means[event]
            for node in range(values.shape[1]):
                values[event, node] = (values[event, node] - mean) * scales[group, node]
