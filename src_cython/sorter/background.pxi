# Whether the background explains a matched spike better. See matching/background.py.

cdef inline double broad_over_narrow(
    double energy, double d, double narrow, double broad, double freedom
) noexcept nogil:
    """The log ratio of two round Student-t densities in d dimensions, with these variances."""
    cdef double tails = (freedom + energy / narrow) / (freedom + energy / broad)
    return ((freedom + d) * log(tails) - d * log(broad / narrow)) / 2


def background_odds(
    const real[:, :, ::1] features, const int64_t[::1] labels, const real[::1] amplitudes,
    const real[::1] sizes, const real[::1] noise, const real[:, ::1] templates,
    const int64_t[::1] freedom, MixtureRule rule, double[:, ::1] ratios,
):
    """ratios (2, spikes) get the log ratios in size, and in the features that the spike leaves.

    Each spike's noise has this variance, and each template's features this many values.
    """
    cdef Py_ssize_t n = labels.shape[0], size = features.shape[1] * features.shape[2], i, j
    require(n == features.shape[0] == amplitudes.shape[0] == sizes.shape[0] == noise.shape[0])
    require(n == ratios.shape[1] and ratios.shape[0] == 2)
    require(freedom.shape[0] == templates.shape[0])
    require(templates.shape[1] * sizeof(real) == sizeof(Template))
    for i in range(n):
        require(0 <= labels[i] < templates.shape[0])
    cdef const Template* own
    cdef const real* values
    cdef double narrow, share, broader = (rule.n_axes - 1) * rule.background_shape ** 2
    cdef vec squares
    with nogil:
        for i in range(n):
            own, values = <const Template*>&templates[labels[i], 0], &features[i, 0, 0]
            narrow = noise[i] / own.energy + 1 / own.precision
            ratios[0, i] = broad_over_narrow(
                (sizes[i] - 1) * (sizes[i] - 1), 1, narrow,
                narrow + rule.background_size * rule.background_size, rule.freedom,
            )
            squares = splat(0)
            for j in range(size // LANES):
                squares += load(values + j * LANES) * load(values + j * LANES)
            for j in range(size // LANES * LANES, size):
                (<real*>&squares)[0] += values[j] * values[j]
            share = amplitudes[i] * amplitudes[i] / freedom[labels[i]]
            narrow = noise[i] + share * own.variation
            ratios[1, i] = broad_over_narrow(
                lane_sum(squares), freedom[labels[i]], narrow,
                narrow + share * broader * own.energy, rule.freedom,
            )
