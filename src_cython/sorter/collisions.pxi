# Fitting one spike, or a collision of two, from template scores alone. See matching/matcher.py.
#
# With white noise, scores s[u](t) = <residual, w_u at t>, and amplitudes a ~ N(1, 1 / precision),
# twice the log posterior of a set of spikes, over that of none, is its gain:
#
#     2 sum a s  -  sum sum a a' <w, w'>  -  sum precision (a - 1)^2  -  sum penalty

cdef enum:
    MOST_FIRSTS = 6  # templates tried as the first of a pair
    MOST_SPAN = 256

cdef double BETWEEN_SAMPLES = 1.2  # the most that a peak exceeds its samples: 1 / cos(pi / 5)


cdef struct Template:
    real energy  # <w, w>
    real slope_energy  # <dw/dt, dw/dt>
    real precision
    real penalty
    real least_amplitude
    real variation  # the energy that its own spikes may leave behind


cdef struct Extent:
    int32_t low
    int32_t high


cdef struct Bank:
    Py_ssize_t n_templates
    const Template* templates
    const int32_t* pairs  # (templates, templates): a row of the tables below, or -1 if none
    const real* overlaps  # (pairs, 2 * reach): <w_u at 0, w_v at d> stands at reach + d
    const real* slopes  # likewise, its derivative in d
    const real* similarity  # (templates, templates): the templates' largest correlation
    const Extent* extents  # (pairs,): the d where the overlap matters
    const int32_t* neighbours  # (templates, templates): those that each meets, likest first
    const int32_t* n_met  # (templates,): how many it meets
    const int32_t* n_rivals  # (templates,): how many of those it may be mistaken for
    const real* shifts
    Py_ssize_t reach
    Py_ssize_t span  # samples around a candidate that are searched; whole vectors
    Py_ssize_t nudge  # samples by which a second spike may displace the peak of the first
    int64_t dead_ticks  # no template fires twice within these
    real clean  # a gain that noise does not reach
    real* scores  # (templates, n)
    Py_ssize_t n


cdef struct Spike:
    int64_t tick
    Py_ssize_t template
    real amplitude


cdef struct Fit:
    int size
    Spike spikes[2]
    double gain


cdef inline const real* overlap_of(const Bank* bank, Py_ssize_t u, Py_ssize_t v) noexcept nogil:
    """Indexed by lag, or NULL."""
    cdef Py_ssize_t pair = bank.pairs[u * bank.n_templates + v]
    return bank.overlaps + (2 * pair + 1) * bank.reach if pair >= 0 else NULL


cdef inline bint is_inside(const Bank* bank, int64_t tick) noexcept nogil:
    """Whether a spike here can be searched around, and subtracted, within the scores."""
    return bank.reach <= tick >> TICK_BITS < bank.n - bank.reach


cdef inline double single_gain(const Template* template, double score) noexcept nogil:
    cdef double pulled = max(score + template.precision, 0)
    cdef double own = template.energy + template.precision
    return pulled * pulled / own - template.precision - template.penalty


cdef inline double overlap_penalty(const Bank* bank, const Spike* a, const Spike* b) noexcept nogil:
    """The gain that two spikes forfeit by overlapping, as one may be just what the other leaves."""
    # In full while their windows overlap by about 2/3, and not at all below about 1/4.
    cdef double nearness = 1 - 1.6 * llabs(a.tick - b.tick) / (bank.reach * TICKS)
    cdef real similarity = bank.similarity[a.template * bank.n_templates + b.template]
    return max(min(2 * nearness, 1), 0) * similarity * max(
        bank.templates[a.template].variation, bank.templates[b.template].variation
    )


cdef void refine(const Bank* bank, Fit* fit) noexcept nogil:
    """Move the spikes to their best times and amplitudes, and set the gain; -inf if it fails.

    Gauss-Newton: a spike shifted by a little is a w + b dw/dt, and w is orthogonal to dw/dt.
    """
    cdef double level[2]  # right-hand sides: for a, and for b
    cdef double slope[2]
    cdef double own[2]  # diagonal of the normal equations: for a, and for b
    cdef double own_slope[2]
    cdef double by_own, by_slope  # their reciprocals, for the first spike
    cdef double a[2]
    cdef double b[2]
    cdef double o = 0, o1 = 0, o2 = 0, m00, m01, m11, r0, r1, scale
    cdef const real* overlap = NULL
    cdef const real* scores
    cdef const Template* template
    cdef int64_t lag, step
    cdef int i, iteration
    cdef bint moving = True
    fit.gain = -INFINITY
    if fit.size == 2:
        overlap = overlap_of(bank, fit.spikes[0].template, fit.spikes[1].template)
    level[1], slope[1], own[1], own_slope[1] = 0, 0, 1, 1
    for i in range(fit.size):
        template = &bank.templates[fit.spikes[i].template]
        own[i] = template.energy + template.precision
        own_slope[i] = 1.02 * template.slope_energy  # damped, as twin templates are singular
    by_own, by_slope = 1 / own[0], 1 / own_slope[0]
    for iteration in range(7):
        for i in range(fit.size):
            if not is_inside(bank, fit.spikes[i].tick):
                return
            template = &bank.templates[fit.spikes[i].template]
            scores = bank.scores + fit.spikes[i].template * bank.n
            level[i] = interpolate(scores, fit.spikes[i].tick, bank.shifts, 0) + template.precision
            slope[i] = interpolate(scores, fit.spikes[i].tick, bank.shifts, 1)
        if overlap != NULL:
            lag = fit.spikes[1].tick - fit.spikes[0].tick
            if llabs(lag) >= (bank.reach - TAPS) * TICKS:
                return
            o = interpolate(overlap, lag, bank.shifts, 0)
            o1 = interpolate(overlap, lag, bank.shifts, 1)
            o2 = interpolate(overlap, lag, bank.shifts, 2)
        if not moving or iteration == 6:
            break
        # The spikes are coupled by [[o, o1], [-o1, -o2]]; eliminate the first, solve the second.
        m00 = own[1] - o * o * by_own - o1 * o1 * by_slope
        m01 = -o * o1 * by_own - o1 * o2 * by_slope
        m11 = own_slope[1] - o1 * o1 * by_own - o2 * o2 * by_slope
        r0 = level[1] - o * level[0] * by_own + o1 * slope[0] * by_slope
        r1 = slope[1] - o1 * level[0] * by_own + o2 * slope[0] * by_slope
        scale = 1 / (m00 * m11 - m01 * m01)
        a[1], b[1] = (m11 * r0 - m01 * r1) * scale, (m00 * r1 - m01 * r0) * scale
        a[0] = (level[0] - o * a[1] - o1 * b[1]) * by_own
        b[0] = (slope[0] + o1 * a[1] + o2 * b[1]) * by_slope
        moving = False
        for i in range(fit.size):
            if not (a[i] > 0.05 and fabs(b[i]) < INFINITY):
                return
            step = <int64_t>(TICKS * max(-1.0, min(b[i] / a[i], 1.0)))
            fit.spikes[i].tick += step
            moving |= llabs(step) > TICKS // 16

    a[1] = (level[1] - o * level[0] * by_own) / (own[1] - o * o * by_own)
    a[0] = (level[0] - o * a[1]) * by_own
    cdef double gain = 0
    for i in range(fit.size):
        template = &bank.templates[fit.spikes[i].template]
        if not a[i] >= template.least_amplitude:
            return
        fit.spikes[i].amplitude = a[i]
        gain += a[i] * level[i] - template.precision - template.penalty
    fit.gain = gain


cdef inline Py_ssize_t highest(const real* values, Py_ssize_t n) noexcept nogil:
    """The first index of the largest of n values, which are whole vectors."""
    cdef vec best = load(values), where = lane_numbers(), value
    cdef Py_ssize_t i
    for i in range(1, n // LANES):
        value = load(values + i * LANES)
        where = if_greater(value, best, lane_numbers() + splat(i * LANES), where)
        best = maximum(value, best)
    return <Py_ssize_t>-lane_max(if_greater(splat(lane_max(best)), best, splat(1 - n), -where))


cdef double find_second(
    const Bank* bank, Py_ssize_t candidate, Py_ssize_t start, Py_ssize_t u, Py_ssize_t t,
    Fit* fit,
) noexcept nogil:
    """Pair template u at sample t with the best spike in the span from start, if any gains.

    The first spike's amplitude and shift are refitted for every second, in closed form. Returns
    the most that any rival's template, at any scale, would take out of what u alone leaves.
    """
    cdef const Template* first = &bank.templates[u]
    cdef const Template* second
    cdef const real* scores = bank.scores + u * bank.n
    cdef real own = first.energy + first.precision, own_slope = 1.05 * first.slope_energy  # damped
    cdef vec a = splat((scores[t] + first.precision) / own)
    cdef vec b = splat(interpolate(scores, t * TICKS, bank.shifts, 1) / own_slope)
    cdef vec by_own = splat(1 / own), by_slope = splat(1 / own_slope)
    cdef vec o, o1, left, room, pulled, gain, top, unexplained = splat(0)
    cdef real gains[MOST_SPAN]
    cdef const real* overlap
    cdef const real* slopes
    cdef double best = 0, value, bend
    cdef Py_ssize_t rival, v, i
    fit.size = 1
    fit.spikes[0] = Spike(t * TICKS, u, 1)
    for rival in range(bank.n_rivals[candidate]):  # the tables are far larger than the cache
        overlap = overlap_of(bank, u, bank.neighbours[candidate * bank.n_templates + rival])
        for i in range(bank.span // 16 + 1 if overlap != NULL else 0):
            prefetch(overlap + start - t + 16 * i)
            prefetch(bank.slopes + (overlap - bank.overlaps) + start - t + 16 * i)
    for rival in range(bank.n_rivals[candidate]):
        v = bank.neighbours[candidate * bank.n_templates + rival]
        overlap = overlap_of(bank, u, v)
        second = &bank.templates[v]
        if overlap == NULL or v == u or second.penalty == INFINITY:
            continue
        overlap += start - t
        slopes = bank.slopes + (overlap - bank.overlaps)
        scores = bank.scores + v * bank.n + start
        top = splat(0)
        for i in range(bank.span // LANES):
            o = load(overlap + i * LANES)
            o1 = load(slopes + i * LANES)
            left = load(scores + i * LANES) - a * o + b * o1
            room = splat(second.energy + second.precision) - o * o * by_own - o1 * o1 * by_slope
            room = splat(1) / maximum(room, splat(second.precision))
            pulled = maximum(left + splat(second.precision), splat(0))
            gain = pulled * pulled * room
            store(gains + i * LANES, gain)
            top = maximum(top, gain)
            unexplained = maximum(unexplained, left * left * room)
        top *= splat(BETWEEN_SAMPLES)
        if all_at_most(top, splat(best + second.precision + second.penalty)):
            continue
        i = highest(gains, bank.span)
        value = gains[i] - second.precision - second.penalty
        if 0 < i < bank.span - 1:  # the top of a parabola, as the peak lies between samples
            bend = 2 * gains[i] - gains[i - 1] - gains[i + 1]
            if bend > 0:
                value += (gains[i + 1] - gains[i - 1]) * (gains[i + 1] - gains[i - 1]) / (8 * bend)
        if value > best:
            best = value
            fit.size = 2
            fit.spikes[1] = Spike((start + i) * TICKS, v, 1)
    return lane_max(unexplained)
