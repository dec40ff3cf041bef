# Order statistics, by Hoare's selection. The values are left in another order.

cdef real ranked(real* values, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """The value with `rank` others below it. It ends at that place, and the higher after it."""
    cdef Py_ssize_t low = 0, high = n - 1, i, j
    cdef real pivot
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


cdef real quantile(real* values, Py_ssize_t n, double share) noexcept nogil:
    """Linear between ranks, as NumPy's is."""
    cdef Py_ssize_t i, rank = <Py_ssize_t>(share * (n - 1))
    cdef real below = ranked(values, n, rank), above = values[n - 1]
    for i in range(rank + 1, n):
        above = min(above, values[i])
    return below + (share * (n - 1) - rank) * (above - below)
