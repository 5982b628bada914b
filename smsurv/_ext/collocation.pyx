"""The likelihood of states seen at visits, by Gauss collocation, with two exact derivatives.

The distribution over the states is a row vector alpha, with ``alpha' = alpha Q(t)``. On a panel,
with the width absorbed in the Q_j at its nodes and with Butcher's matrix a and weights b,

    Y_i = alpha + sum_j a_ij Y_j Q_j        next = alpha + sum_i d_i (Y_i - alpha)

where ``d = b inverse(a)``. The first is a linear system ``M y = alpha``, once per node. Three
sweeps over a chain share the factors of each M:

1. Forwards, for Y and the likelihood L. Alpha is rescaled after each step.
2. Backwards, for Lam_j, the derivative of log L in the vector ``Y_j Q_j``. For the transition k
   from r to s, ``G_jk = q_jk (Lam_j[s] - Lam_j[r])``, with no ``Lam_j[s]`` if s is exact.
3. Forwards, for dY, the derivative of Y in the coefficients. With x the design of ``log q``,

       score   = sum Y_j[r] G_jk x_jk        C = sum dY_j[r] G_jk x_jk'
       hessian = sum Y_j[r] G_jk x_jk x_jk' + C + C' - score score'

A dated entry is one more node, at which Y is alpha and G has ``Lam[s]`` alone. Within a gap, dY
is kept in the gap's local coefficients and in the alpha that the gap begins with. Only a gap's
*live* states take part: those on some path that the visits allow.

`smsurv.likelihood._chains` and `smsurv.likelihood._node_design` describe the arrays.
"""

cimport cython
from libc.math cimport NAN, exp, log
from libc.string cimport memcpy, memset

from smsurv._ext.dispatch cimport vector

import numpy as np

cdef extern from "collocation.h" nogil:
    enum: ROW_LANES
    void subtract_rows(
        int vector,
        double *out,
        double scale,
        const double *factors,
        const double *rows,
        Py_ssize_t count,
        Py_ssize_t width,
    )
    void combine_rows(
        double *out, double a, const double *x, double b, const double *y, Py_ssize_t width
    )
    void add_product(
        int vector,
        double *out,
        const double *left,
        const double *right,
        Py_ssize_t count,
        Py_ssize_t n_out,
        Py_ssize_t length,
        Py_ssize_t width,
    )

ctypedef Py_ssize_t Index

cdef enum:
    # Runs of coefficients that are on average shorter than this do not repay a vector loop.
    SHORTEST_RUN = 4


cdef inline void add_multiple(double *out, double factor, const double *x, Index n) noexcept nogil:
    cdef Index i
    for i in range(n):
        out[i] += factor * x[i]


cdef inline void multiply(double *out, double factor, Index n) noexcept nogil:
    cdef Index i
    for i in range(n):
        out[i] *= factor


cdef inline void clear(double *out, Index n) noexcept nogil:
    memset(out, 0, n * sizeof(double))


cdef void factorize(double *matrix, Index n) noexcept nogil:
    """LU factors in place, with the reciprocals of U's diagonal.

    The leading minors of a collocation system are positive, so it needs no pivots. Without them,
    a tiny probability keeps its digits.
    """
    cdef Index pivot, row
    cdef double reciprocal, factor
    cdef double *upper
    for pivot in range(n):
        upper = matrix + pivot * n + pivot
        reciprocal = 1 / upper[0]
        upper[0] = reciprocal
        for row in range(pivot + 1, n):
            factor = matrix[row * n + pivot] * reciprocal
            matrix[row * n + pivot] = factor
            if factor != 0:
                add_multiple(matrix + row * n + pivot + 1, -factor, upper + 1, n - pivot - 1)


cdef void solve(const double *factors, Index n, double *x) noexcept nogil:
    """Replace x by ``inverse(M) @ x``."""
    cdef Index row, column
    cdef double total
    for row in range(n):
        total = x[row]
        for column in range(row):
            total -= factors[row * n + column] * x[column]
        x[row] = total
    for row in range(n - 1, -1, -1):
        total = x[row]
        for column in range(row + 1, n):
            total -= factors[row * n + column] * x[column]
        x[row] = total * factors[row * n + row]


cdef void solve_transposed(const double *factors, Index n, double *x) noexcept nogil:
    """Replace x by ``inverse(M).T @ x``."""
    cdef Index row
    for row in range(n):
        x[row] *= factors[row * n + row]
        add_multiple(x + row + 1, -x[row], factors + row * n + row + 1, n - row - 1)
    for row in range(n - 1, 0, -1):
        add_multiple(x, -x[row], factors + row * n, row)


cdef void solve_columns(const double *factors, Index n, double *x, Index width) noexcept nogil:
    """As `solve`, for a matrix x of shape (n, width), whose rows are padded."""
    cdef Index row
    cdef const double *diagonal
    cdef double *out
    for row in range(1, n):
        subtract_rows(vector, x + row * width, 1, factors + row * n, x, row, width)
    for row in range(n - 1, -1, -1):
        diagonal = factors + row * n + row
        out = x + row * width
        subtract_rows(vector, out, diagonal[0], diagonal + 1, out + width, n - row - 1, width)


cdef inline Index padded(Index width) noexcept nogil:
    return (width + ROW_LANES - 1) // ROW_LANES * ROW_LANES


def _aligned_rows(Index count, Index width):
    """Room for some padded rows, flat, each of which begins a line of the cache."""
    room = np.empty(count * width + ROW_LANES)
    first = -(room.ctypes.data // room.itemsize) % ROW_LANES
    return room[first:]


def node_intensities(
    const double[:, :, ::1] basis,
    const double[:, ::1] widths,
    const Index[::1] gaps,
    const double[:, ::1] local,
    const Index[::1] first_local,
    const Index[::1] function_of_local,
    const Index[::1] sources,
    const unsigned char[:, ::1] live,
    double negligible,
):
    """The intensities at the nodes, times the widths, and how hard each panel is to integrate.

    Parameters
    ----------
    basis : ndarray of shape (panels, nodes, functions)
        The functions of time.
    widths : ndarray of shape (panels, nodes)
        The derivative of time in a panel's own variable, which runs from 0 to 1.
    gaps : ndarray of shape (panels,)
    local : ndarray of shape (gaps, locals)
        The local coefficients of all the transitions, side by side.
    first_local : ndarray of shape (transitions + 1,)
    function_of_local : ndarray of shape (locals,)
    sources : ndarray of shape (transitions,)
    live : ndarray of shape (gaps, states)
    negligible : float
        An intensity that stays below this, times the width, may vary as it likes.

    Returns
    -------
    intensities : ndarray of shape (panels, nodes, transitions)
        Zero out of a state that is not live.
    exits : ndarray of shape (panels,)
        The largest total of them out of one state.
    ratios : ndarray of shape (panels,)
        The largest ratio of one transition's values at two nodes.
    """
    cdef Index n_panels = basis.shape[0]
    cdef Index n_nodes = basis.shape[1]
    cdef Index n_transitions = sources.shape[0]
    cdef Index n_states = live.shape[1]
    cdef Index panel, node, k, place, gap
    cdef double log_intensity, previous, intensity, value, least, most
    intensities_array = np.zeros((n_panels, n_nodes, n_transitions))
    exits_array = np.zeros(n_panels)
    ratios_array = np.ones(n_panels)
    cdef double[:, :, ::1] intensities = intensities_array
    cdef double[::1] exits = exits_array
    cdef double[::1] ratios = ratios_array
    cdef double[::1] out_of_state = np.empty(n_states)
    with nogil:
        for panel in range(n_panels):
            gap = gaps[panel]
            clear(&out_of_state[0], n_states)
            for k in range(n_transitions):
                if not live[gap, sources[k]]:
                    continue
                previous = NAN
                intensity = 0
                least = 0
                most = 0
                for node in range(n_nodes):
                    log_intensity = 0
                    for place in range(first_local[k], first_local[k + 1]):
                        log_intensity += (
                            local[gap, place] * basis[panel, node, function_of_local[place]]
                        )
                    if log_intensity != previous:
                        intensity = exp(log_intensity)
                        previous = log_intensity
                    value = intensity * widths[panel, node]
                    intensities[panel, node, k] = value
                    if node == 0 or value < least:
                        least = value
                    if value > most:
                        most = value
                out_of_state[sources[k]] += most
                exits[panel] = max(exits[panel], out_of_state[sources[k]])
                if most > negligible:
                    ratios[panel] = max(ratios[panel], most / least)
    return intensities_array, exits_array, ratios_array


@cython.final
cdef class Sweeps:
    """The three sweeps over each chain of a block, at given intensities.

    Parameters
    ----------
    chains : Chains
    first_panel : ndarray of shape (gaps + 1,)
        A gap that ends in a dated entry has one more panel, whose first node is that entry.
    intensities : ndarray of shape (panels, nodes, transitions)
        From `node_intensities`.
    butcher : ndarray of shape (nodes, nodes)
    ends : ndarray of shape (nodes,)
        The a and the d of the formulas.
    """

    cdef const Index[::1] sources, targets, first_gap, initial, entry, first_panel
    cdef const unsigned char[::1] exact
    cdef const unsigned char[:, ::1] live
    cdef const double[:, ::1] seen, butcher
    cdef const double[:, :, ::1] intensities, basis
    cdef const double[::1] ends
    cdef Index n_nodes, n_states, n_transitions
    # The share of alpha in `next`, which is one less the sum of d: 1 or -1.
    cdef double kept

    # The gap in hand: its live states, each state's place among them or -1, and the transitions
    # out of them, with the places of their ends. The end is -1 where the mass is lost.
    cdef Index n_live, n_open
    cdef Index[::1] live_states, place, open_transitions, open_from, open_to

    # The chain in hand. Rows are its panels or its gaps, counted from its first.
    cdef Index panel_offset, gap_offset
    cdef double[:, ::1] factors, stages
    cdef double[:, :, ::1] gains
    cdef double[::1] panel_scales, gap_scales
    # Vectors over all the states, over the live ones, and over those at every node.
    cdef double[::1] by_state, by_live, by_node
    cdef double[:, ::1] arrivals

    # For the third sweep: the design, and where the open transitions' local coefficients lie
    # among the `width` columns of dY. The first `n_local` are those, and the next `n_carried`
    # are those of the alpha that the gap begins with.
    cdef const double[:, ::1] features
    cdef const Index[::1] first_local, function_of_local, first_raw, local_of_raw, feature_of_raw
    cdef Index n_local, n_carried, width, n_used, n_runs
    cdef Index[::1] first_column, used_raw, used_column, first_used
    cdef double[::1] used_feature, d_alpha, d_stages, partners, flows, local_score, local_half
    # Of shape (open transitions, nodes, width), and zero outside each transition's own columns.
    cdef double[::1] functions
    cdef double[:, ::1] d_raw, d_raw_next

    def __init__(self, chains, first_panel, intensities, butcher, ends):
        self.sources = chains.sources
        self.targets = chains.targets
        self.exact = chains.exact.view(np.uint8)
        self.first_gap = chains.first_gap
        self.initial = chains.initial
        self.entry = chains.entry
        self.live = chains.live.view(np.uint8)
        self.seen = chains.seen
        self.first_panel = first_panel
        self.intensities = intensities
        self.butcher = butcher
        self.ends = ends
        self.kept = 1 - ends.sum()
        self.n_nodes = len(ends)
        self.n_states = len(chains.exact)
        self.n_transitions = len(chains.sources)

        self.live_states = np.empty(self.n_states, dtype=np.intp)
        self.place = np.empty(self.n_states, dtype=np.intp)
        self.open_transitions = np.empty(self.n_transitions, dtype=np.intp)
        self.open_from = np.empty(self.n_transitions, dtype=np.intp)
        self.open_to = np.empty(self.n_transitions, dtype=np.intp)
        most_panels = np.diff(first_panel[chains.first_gap]).max()
        size = self.n_nodes * self.n_states
        self.factors = np.empty((most_panels, size * size))
        self.stages = np.empty((most_panels, size))
        self.gains = np.empty((most_panels, self.n_nodes, self.n_transitions))
        self.panel_scales = np.empty(most_panels)
        self.gap_scales = np.empty(np.diff(chains.first_gap).max())
        self.by_state = np.empty(self.n_states)
        self.by_live = np.empty(self.n_states)
        self.by_node = np.empty(size)
        self.arrivals = np.zeros((len(chains.entry), self.n_states))

    cdef void open_gap(self, Index gap) noexcept nogil:
        """Take a gap in hand."""
        cdef Index state, k, target
        self.n_live = 0
        for state in range(self.n_states):
            self.place[state] = -1
            if self.live[gap, state]:
                self.place[state] = self.n_live
                self.live_states[self.n_live] = state
                self.n_live += 1
        self.n_open = 0
        for k in range(self.n_transitions):
            if self.place[self.sources[k]] >= 0:
                target = self.targets[k]
                self.open_transitions[self.n_open] = k
                self.open_from[self.n_open] = self.place[self.sources[k]]
                self.open_to[self.n_open] = -1 if self.exact[target] else self.place[target]
                self.n_open += 1

    cdef inline Index panels_end(self, Index gap) noexcept nogil:
        """The end of a gap's panels, without that of a dated entry."""
        return self.first_panel[gap + 1] - (self.entry[gap] >= 0)

    cdef double step_forwards(self, Index panel) noexcept nogil:
        """Carry alpha over a panel, and return the factor that it is rescaled by."""
        cdef Index nodes = self.n_nodes
        cdef Index n = nodes * self.n_live
        cdef double *matrix = &self.factors[panel - self.panel_offset, 0]
        cdef double *stages = &self.stages[panel - self.panel_offset, 0]
        cdef double *alpha = &self.by_live[0]
        cdef Index i, j, m, number, source, target
        cdef double flow
        cdef double total = 0
        # The unknown Y_i[m] is number ``m * nodes + i``.
        clear(matrix, n * n)
        for i in range(n):
            matrix[i * n + i] = 1
        for number in range(self.n_open):
            source = self.open_from[number] * nodes
            target = self.open_to[number] * nodes
            for i in range(nodes):
                for j in range(nodes):
                    flow = self.butcher[i, j] * (
                        self.intensities[panel, j, self.open_transitions[number]]
                    )
                    matrix[(source + i) * n + source + j] += flow
                    if target >= 0:
                        matrix[(target + i) * n + source + j] -= flow
        factorize(matrix, n)
        for m in range(self.n_live):
            for i in range(nodes):
                stages[m * nodes + i] = alpha[m]
        solve(matrix, n, stages)
        for m in range(self.n_live):
            alpha[m] *= self.kept
            for i in range(nodes):
                alpha[m] += self.ends[i] * stages[m * nodes + i]
            total += alpha[m]
        multiply(alpha, 1 / total, self.n_live)
        return total

    cdef double enter(self, Index gap) noexcept nogil:
        """The density of the dated entry that ends a gap. Its node's Y and G are kept."""
        cdef Index panel = self.panels_end(gap)
        cdef Index row = panel - self.panel_offset
        cdef Index number, k, m
        cdef double density = 0
        for m in range(self.n_live):
            self.stages[row, m] = self.by_live[m]
        for number in range(self.n_open):
            k = self.open_transitions[number]
            self.gains[row, 0, number] = 0
            if self.targets[k] == self.entry[gap]:
                self.gains[row, 0, number] = self.intensities[panel, 0, k]
                density += self.by_live[self.open_from[number]] * self.intensities[panel, 0, k]
        multiply(&self.gains[row, 0, 0], 1 / density, self.n_open)
        return density

    cdef double sweep_forwards(self, Index chain) noexcept nogil:
        """The first sweep. Returns the chain's log-likelihood."""
        cdef Index gap, panel, m, state
        cdef double scale
        cdef double llf = 0
        self.gap_offset = self.first_gap[chain]
        self.panel_offset = self.first_panel[self.gap_offset]
        clear(&self.by_state[0], self.n_states)
        self.by_state[self.initial[self.gap_offset]] = 1
        for gap in range(self.first_gap[chain], self.first_gap[chain + 1]):
            self.open_gap(gap)
            for m in range(self.n_live):
                self.by_live[m] = self.by_state[self.live_states[m]]
            for panel in range(self.first_panel[gap], self.panels_end(gap)):
                scale = self.step_forwards(panel)
                self.panel_scales[panel - self.panel_offset] = scale
                llf += log(scale)
            if self.entry[gap] >= 0:
                return llf + log(self.enter(gap))
            clear(&self.by_state[0], self.n_states)
            scale = 0
            for m in range(self.n_live):
                state = self.live_states[m]
                self.arrivals[gap, state] = self.by_live[m]
                self.by_state[state] = self.by_live[m] * self.seen[gap, state]
                scale += self.by_state[state]
            multiply(&self.by_state[0], 1 / scale, self.n_states)
            self.gap_scales[gap - self.gap_offset] = scale
            llf += log(scale)
        return llf

    cdef void step_backwards(self, Index panel) noexcept nogil:
        """Carry beta, the derivative of log L in alpha, back over a panel, and keep its G."""
        cdef Index nodes = self.n_nodes
        cdef Index row = panel - self.panel_offset
        cdef double *beta = &self.by_live[0]
        cdef double *adjoint = &self.by_node[0]
        cdef Index i, j, m, number, source, target
        cdef double difference, gain
        multiply(beta, 1 / self.panel_scales[row], self.n_live)
        for m in range(self.n_live):
            for i in range(nodes):
                adjoint[m * nodes + i] = self.ends[i] * beta[m]
        solve_transposed(&self.factors[row, 0], nodes * self.n_live, adjoint)
        for m in range(self.n_live):
            beta[m] *= self.kept
            for i in range(nodes):
                beta[m] += adjoint[m * nodes + i]
        for number in range(self.n_open):
            source = self.open_from[number] * nodes
            target = self.open_to[number] * nodes
            for j in range(nodes):
                # Lam_j is the sum over i of a_ij times the adjoint at node i.
                gain = 0
                for i in range(nodes):
                    difference = -adjoint[source + i]
                    if target >= 0:
                        difference += adjoint[target + i]
                    gain += self.butcher[i, j] * difference
                self.gains[row, j, number] = (
                    gain * self.intensities[panel, j, self.open_transitions[number]]
                )

    cdef void sweep_backwards(self, Index chain) noexcept nogil:
        """The second sweep."""
        cdef Index gap, panel, m, state, number, row
        for state in range(self.n_states):
            self.by_state[state] = 1
        for gap in range(self.first_gap[chain + 1] - 1, self.first_gap[chain] - 1, -1):
            self.open_gap(gap)
            if self.entry[gap] >= 0:
                row = self.panels_end(gap) - self.panel_offset
                clear(&self.by_live[0], self.n_live)
                for number in range(self.n_open):
                    self.by_live[self.open_from[number]] += self.gains[row, 0, number]
            else:
                for m in range(self.n_live):
                    state = self.live_states[m]
                    self.by_live[m] = self.by_state[state] * self.seen[gap, state]
                multiply(&self.by_live[0], 1 / self.gap_scales[gap - self.gap_offset], self.n_live)
            for panel in range(self.panels_end(gap) - 1, self.first_panel[gap] - 1, -1):
                self.step_backwards(panel)
            clear(&self.by_state[0], self.n_states)
            for m in range(self.n_live):
                self.by_state[self.live_states[m]] = self.by_live[m]

    cdef void open_columns(self, Index gap, bint continues) noexcept nogil:
        """Lay out dY for the gap in hand, and list the raw coefficients that the gap reads."""
        cdef Index number, k, raw, m
        cdef double feature
        self.n_local = 0
        self.n_used = 0
        for number in range(self.n_open):
            k = self.open_transitions[number]
            self.first_column[number] = self.n_local
            for raw in range(self.first_raw[k], self.first_raw[k + 1]):
                feature = self.features[gap, self.feature_of_raw[raw]]
                if feature != 0:
                    self.used_raw[self.n_used] = raw
                    self.used_feature[self.n_used] = feature
                    self.used_column[self.n_used] = (
                        self.n_local + self.local_of_raw[raw] - self.first_local[k]
                    )
                    self.n_used += 1
            self.n_local += self.first_local[k + 1] - self.first_local[k]
        self.first_column[self.n_open] = self.n_local
        self.n_carried = self.n_live if continues else 0
        self.width = padded(max(self.n_local + self.n_carried, self.n_nodes))
        self.find_runs()
        clear(&self.functions[0], self.n_open * self.n_nodes * self.width)
        clear(&self.local_score[0], self.width)
        clear(&self.local_half[0], self.n_local * self.width)
        clear(&self.d_alpha[0], self.n_live * self.width)
        for m in range(self.n_carried):
            self.d_alpha[m * self.width + self.n_local + m] = 1

    cdef void find_runs(self) noexcept nogil:
        """Group the gap's raw coefficients into runs of adjacent columns with equal features."""
        cdef Index used
        self.n_runs = 0
        for used in range(self.n_used):
            if (
                used == 0
                or self.used_raw[used] != self.used_raw[used - 1] + 1
                or self.used_column[used] != self.used_column[used - 1] + 1
                or self.used_feature[used] != self.used_feature[used - 1]
            ):
                self.first_used[self.n_runs] = used
                self.n_runs += 1
        self.first_used[self.n_runs] = self.n_used

    cdef inline double *functions_of(self, Index number) noexcept nogil:
        """An open transition's functions of time, of shape (nodes, width)."""
        return &self.functions[number * self.n_nodes * self.width]

    cdef void gather_functions(self, Index panel, Index nodes) noexcept nogil:
        """Put the functions of time at a panel's first nodes in the columns of dY."""
        cdef const Index *places
        cdef const double *basis
        cdef double *out
        cdef Index number, node, column, first, depth
        for number in range(self.n_open):
            places = &self.function_of_local[self.first_local[self.open_transitions[number]]]
            first = self.first_column[number]
            depth = self.first_column[number + 1] - first
            for node in range(nodes):
                basis = &self.basis[panel, node, 0]
                out = self.functions_of(number) + node * self.width + first
                for column in range(depth):
                    out[column] = basis[places[column]]

    cdef void add_functions(
        self, Index number, double *out, const double *factors, Index nodes, Index n_out
    ) noexcept nogil:
        """``out += factors.T @ functions`` for one transition. All rows are `width` apart."""
        cdef Index first = self.first_column[number] // ROW_LANES * ROW_LANES
        cdef Index length = padded(self.first_column[number + 1]) - first
        cdef const double *functions = self.functions_of(number) + first
        add_product(vector, out + first, factors, functions, nodes, n_out, length, self.width)

    cdef void add_nodes(
        self, Index number, Index row, Index nodes, const double *stages, const double *d_stages
    ) noexcept nogil:
        """Add one transition's terms at a panel's nodes to the score, and to half of the Hessian.

        `stages` and `d_stages` hold Y and dY in the transition's source, node by node.
        """
        cdef Index width = self.width
        cdef Index first = self.first_column[number]
        cdef Index depth = self.first_column[number + 1] - first
        cdef const double *functions = self.functions_of(number)
        cdef double *partners = &self.partners[0]
        cdef double *half = &self.local_half[first * width]
        cdef Index j, at
        cdef double gain, flow
        # Each x multiplies ``G (dY + Y x / 2)``.
        for j in range(nodes):
            gain = self.gains[row, j, number]
            flow = gain * stages[j]
            at = j * width
            combine_rows(partners + at, gain, d_stages + at, flow / 2, functions + at, width)
            self.flows[at] = flow
        self.add_functions(number, &self.local_score[0], &self.flows[0], nodes, 1)
        add_product(vector, half, functions + first, partners, nodes, depth, width, width)

    cdef void solve_d_stages(self, Index panel) noexcept nogil:
        """Solve ``M dY = d alpha + sum_j a_ij Y_j dQ_j`` on a panel."""
        cdef Index nodes = self.n_nodes
        cdef Index width = self.width
        cdef Index row = panel - self.panel_offset
        cdef double *d_stages = &self.d_stages[0]
        cdef double *inflows = &self.flows[0]
        cdef double *outflows = inflows + nodes * width
        cdef const double *butcher = &self.butcher[0, 0]
        cdef Index i, j, m, number, source, target
        cdef double flow
        for m in range(self.n_live):
            for i in range(m * nodes, (m + 1) * nodes):
                memcpy(d_stages + i * width, &self.d_alpha[m * width], width * sizeof(double))
        for number in range(self.n_open):
            source = self.open_from[number] * nodes
            target = self.open_to[number] * nodes
            for j in range(nodes):
                flow = self.intensities[panel, j, self.open_transitions[number]]
                flow *= self.stages[row, source + j]
                for i in range(nodes):
                    inflows[j * width + i] = butcher[i * nodes + j] * flow
                    outflows[j * width + i] = -inflows[j * width + i]
            self.add_functions(number, d_stages + source * width, outflows, nodes, nodes)
            if target >= 0:
                self.add_functions(number, d_stages + target * width, inflows, nodes, nodes)
        solve_columns(&self.factors[row, 0], nodes * self.n_live, d_stages, width)

    cdef void step_derivatives(self, Index panel) noexcept nogil:
        """Carry the derivatives of alpha over a panel, and add its nodes' terms."""
        cdef Index nodes = self.n_nodes
        cdef Index width = self.width
        cdef Index row = panel - self.panel_offset
        cdef double *factors = &self.by_node[0]
        cdef double scale = self.kept / self.panel_scales[row]
        cdef const double *d_stages
        cdef Index i, m, number, source
        self.gather_functions(panel, nodes)
        self.solve_d_stages(panel)
        for number in range(self.n_open):
            source = self.open_from[number] * nodes
            self.add_nodes(
                number, row, nodes, &self.stages[row, source], &self.d_stages[source * width]
            )
        for i in range(nodes):
            factors[i] = -self.ends[i] / self.kept
        for m in range(self.n_live):
            d_stages = &self.d_stages[m * nodes * width]
            subtract_rows(vector, &self.d_alpha[m * width], scale, factors, d_stages, nodes, width)

    cdef void add_entry(self, Index gap) noexcept nogil:
        """Add the terms of the dated entry that ends a gap."""
        cdef Index panel = self.panels_end(gap)
        cdef Index row = panel - self.panel_offset
        cdef Index number, source
        self.gather_functions(panel, 1)
        for number in range(self.n_open):
            source = self.open_from[number]
            if self.gains[row, 0, number] != 0:
                self.add_nodes(
                    number, row, 1, &self.stages[row, source], &self.d_alpha[source * self.width]
                )

    cdef inline void add_to_raw(self, double *out, double factor, const double *x) noexcept nogil:
        """Add a multiple of a row in the gap's local coefficients to a row in the raw ones."""
        cdef Index used, run
        if self.n_used < SHORTEST_RUN * self.n_runs:
            for used in range(self.n_used):
                out[self.used_raw[used]] += (
                    factor * self.used_feature[used] * x[self.used_column[used]]
                )
            return
        for run in range(self.n_runs):
            used = self.first_used[run]
            add_multiple(
                out + self.used_raw[used],
                factor * self.used_feature[used],
                x + self.used_column[used],
                self.first_used[run + 1] - used,
            )

    cdef void add_gap(self, double weight, double *score, double *half) noexcept nogil:
        """Carry the gap's sums from its local coefficients to the raw ones."""
        cdef Index size = self.d_raw.shape[1]
        cdef Index used, m
        cdef double factor
        cdef const double *local
        cdef double *out
        for used in range(self.n_used):
            score[self.used_raw[used]] += (
                self.used_feature[used] * self.local_score[self.used_column[used]]
            )
            factor = weight * self.used_feature[used]
            local = &self.local_half[self.used_column[used] * self.width]
            out = half + self.used_raw[used] * size
            self.add_to_raw(out, factor, local)
            for m in range(self.n_carried):
                add_multiple(
                    out, factor * local[self.n_local + m], &self.d_raw[self.live_states[m], 0], size
                )

    cdef void pass_visit(self, Index gap) noexcept nogil:
        """Carry the derivatives of alpha, in the raw coefficients, past the visit after a gap."""
        cdef Index size = self.d_raw.shape[1]
        cdef Index m, earlier, used, state
        cdef const double *d_alpha
        cdef double *out
        clear(&self.d_raw_next[0, 0], self.n_states * size)
        for m in range(self.n_live):
            state = self.live_states[m]
            d_alpha = &self.d_alpha[m * self.width]
            out = &self.d_raw_next[state, 0]
            for used in range(self.n_used):
                out[self.used_raw[used]] = self.used_feature[used] * d_alpha[self.used_column[used]]
            for earlier in range(self.n_carried):
                add_multiple(
                    out,
                    d_alpha[self.n_local + earlier],
                    &self.d_raw[self.live_states[earlier], 0],
                    size,
                )
            multiply(out, self.seen[gap, state] / self.gap_scales[gap - self.gap_offset], size)
        memcpy(&self.d_raw[0, 0], &self.d_raw_next[0, 0], self.n_states * size * sizeof(double))

    cdef void sweep_derivatives(
        self, Index chain, double weight, double *score, double *half
    ) noexcept nogil:
        """The third sweep."""
        cdef Index gap, panel
        for gap in range(self.first_gap[chain], self.first_gap[chain + 1]):
            self.open_gap(gap)
            self.open_columns(gap, gap > self.first_gap[chain])
            for panel in range(self.first_panel[gap], self.panels_end(gap)):
                self.step_derivatives(panel)
            if self.entry[gap] >= 0:
                self.add_entry(gap)
            self.add_gap(weight, score, half)
            if gap + 1 < self.first_gap[chain + 1]:
                self.pass_visit(gap)

    def loglike(self, const double[::1] weights):
        """The log-likelihood, for a weight per chain."""
        cdef Index chain
        cdef double llf = 0
        with nogil:
            for chain in range(weights.shape[0]):
                if weights[chain] != 0:
                    llf += weights[chain] * self.sweep_forwards(chain)
        return llf

    def distributions(self):
        """The distribution over the live states before each gap's visit: (gaps, states).

        It is zero for a gap that ends in a dated entry.
        """
        self.loglike(np.ones(self.first_gap.shape[0] - 1))
        return np.asarray(self.arrivals)

    def derivatives(self, const double[::1] weights, design, basis, features):
        """The log-likelihood, and what its two derivatives in the raw coefficients are made of.

        Parameters
        ----------
        weights : ndarray of shape (chains,)
        design : NodeDesign
        basis : ndarray of shape (panels, nodes, functions)
        features : ndarray of shape (gaps, features)

        Returns
        -------
        llf : float
        scores : ndarray of shape (chains, raw)
            Each chain's score, unweighted.
        half : ndarray of shape (raw, raw)
            The Hessian is ``half + half.T``, less the weighted outer products of the scores.
        """
        self.basis = basis
        self.features = features
        self.first_local = design.first_local
        self.function_of_local = design.function_of_local
        self.first_raw = design.first_raw
        self.local_of_raw = design.local_of_raw
        self.feature_of_raw = design.feature_of_raw
        size = len(design.local_of_raw)
        n_local = len(design.function_of_local)
        width = padded(max(n_local + self.n_states, self.n_nodes))
        self.first_column = np.empty(self.n_transitions + 1, dtype=np.intp)
        self.used_raw = np.empty(size, dtype=np.intp)
        self.used_column = np.empty(size, dtype=np.intp)
        self.used_feature = np.empty(size)
        self.first_used = np.empty(size + 1, dtype=np.intp)
        self.functions = _aligned_rows(self.n_transitions * self.n_nodes, width)
        self.d_alpha = _aligned_rows(self.n_states, width)
        self.d_stages = _aligned_rows(self.n_nodes * self.n_states, width)
        self.partners = _aligned_rows(self.n_nodes, width)
        self.flows = _aligned_rows(2 * self.n_nodes, width)
        self.local_score = _aligned_rows(1, width)
        self.local_half = _aligned_rows(n_local, width)
        self.d_raw = np.empty((self.n_states, size))
        self.d_raw_next = np.empty((self.n_states, size))

        scores_array = np.zeros((weights.shape[0], size))
        half_array = np.zeros((size, size))
        cdef double[:, ::1] scores = scores_array
        cdef double[:, ::1] half = half_array
        cdef Index chain
        cdef double llf = 0
        with nogil:
            for chain in range(weights.shape[0]):
                if weights[chain] != 0:
                    llf += weights[chain] * self.sweep_forwards(chain)
                    self.sweep_backwards(chain)
                    self.sweep_derivatives(chain, weights[chain], &scores[chain, 0], &half[0, 0])
        return llf, scores_array, half_array
