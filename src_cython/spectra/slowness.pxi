# Sliding slowness, var(diff(x)) / var(x), in O(1) a sample.
#
# Windows are taken a block at a time. Those of one block all hold the same core, which ends at a
# sample called the joint:
#
#     | suffix, grown backwards | core: whole blocks, or none | joint | prefix, grown forwards |
#
# The moments of suffixes and prefixes grow by Welford's update and are joined by Chan's formula;
# those of the core come from its blocks in the same way. Nothing is ever taken out of a sum, so a
# sample touches only the windows that hold it. Levels are measured from the joint, which removes
# any offset and makes a constant window exactly 0 / 0.

cdef struct Moments:
    vec mean
    vec scatter  # sum of squares about the mean


cdef struct Stretch:  # whole blocks
    vec origin  # one of its samples, from which the levels are measured
    Moments levels
    Moments steps


cdef enum:
    STRETCH_VECTORS = 5


cdef struct Slide:
    Py_ssize_t span  # window - 1 = suffix + core * block
    Py_ssize_t block
    Py_ssize_t suffix
    Py_ssize_t core
    Moments* suffixes  # (suffix, 2): levels and steps
    real* suffix_shares  # 1 / count
    real* prefix_shares
    real* level_weights
    real* step_weights
    Walk backs
    Walk fronts
    Walk writes


cdef inline void admit(Moments* moments, vec value, real share) noexcept nogil:
    """Add a value; share is 1 / (the count with it)."""
    cdef vec gap = value - moments.mean
    moments.mean += gap * splat(share)
    moments.scatter += gap * (gap - gap * splat(share))


cdef inline vec joint_scatter(const Moments* a, const Moments* b, real weight) noexcept nogil:
    """The scatter of two sets together; weight is n_a n_b / (n_a + n_b)."""
    cdef vec gap = a.mean - b.mean
    return a.scatter + b.scatter + gap * splat(weight) * gap


cdef inline void absorb(Stretch* whole, double n, Stretch part, double n_part) noexcept nogil:
    cdef real share = n_part / (n + n_part)
    part.levels.mean += part.origin - whole.origin
    whole.levels.scatter = joint_scatter(&whole.levels, &part.levels, n * share)
    whole.steps.scatter = joint_scatter(&whole.steps, &part.steps, n * share)
    whole.levels.mean += (part.levels.mean - whole.levels.mean) * splat(share)
    whole.steps.mean += (part.steps.mean - whole.steps.mean) * splat(share)


cdef inline Stretch no_stretch() noexcept nogil:
    return Stretch(splat(0), Moments(splat(0), splat(0)), Moments(splat(0), splat(0)))


cdef Stretch core_of(const Slide* slide, Stretch* ring, Py_ssize_t index) noexcept nogil:
    """ring[i] holds block i of the last lap with those after it; ring[core], this lap so far."""
    if slide.core == 0:
        return no_stretch()
    cdef Py_ssize_t i, block = slide.block, turn = index % slide.core
    cdef Stretch core
    if turn == 0:
        core = ring[slide.core - 1]
        for i in range(slide.core - 2, -1, -1):
            absorb(&core, (slide.core - 1 - i) * block, ring[i], block)
            ring[i] = core
    else:
        core = ring[turn]
        absorb(&core, (slide.core - turn) * block, ring[slide.core], turn * block)
    return core


cdef void enter(
    const Slide* slide, Stretch* ring, Py_ssize_t index, const Stretch* block
) noexcept nogil:
    """Put a finished block into the ring."""
    cdef Py_ssize_t turn = (index + slide.core) % slide.core
    ring[turn] = block[0]
    if turn == 0:
        ring[slide.core] = block[0]
    else:
        absorb(&ring[slide.core], turn * slide.block, block[0], slide.block)


cdef inline void grow_suffixes(
    Slide* slide, Moments* suffixes, Stretch core, vec joint, const sample* back, Py_ssize_t stride
) noexcept nogil:
    """The moments from each of a block's windows' first sample up to the joint."""
    cdef const real* shares = slide.suffix_shares
    cdef Walk backs = slide.backs, writes = slide.writes
    cdef Moments levels = core.levels, steps = core.steps
    cdef vec value, neighbour = load(back + slide.suffix * stride)
    cdef Py_ssize_t i
    if slide.core:
        levels.mean += core.origin - joint
    for i in range(slide.suffix - 1, -1, -1):
        walk(&writes)
        walk(&backs)
        value = load(back + i * stride)
        admit(&levels, value - joint, shares[i])
        admit(&steps, neighbour - value, shares[i])
        suffixes[2 * i] = levels
        suffixes[2 * i + 1] = steps
        neighbour = value
    slide.backs, slide.writes = backs, writes


cdef inline void grow_prefix(
    Slide* slide, const Moments* suffixes, Stretch* prefix, const sample* front, Py_ssize_t stride,
    Py_ssize_t start, Py_ssize_t stop, real* out,
) noexcept nogil:
    """Admit the samples from start to stop after the joint, which is at front.

    Their windows' values go to out, whose first row is that of `start`; or nowhere if it is NULL.
    """
    cdef const real* shares = slide.prefix_shares
    cdef const real* level_weights = slide.level_weights
    cdef const real* step_weights = slide.step_weights
    cdef vec ddof = splat(slide.span / (slide.span - 1.0)), joint = load(front), value, neighbour
    cdef Moments levels = prefix.levels, steps = prefix.steps
    cdef Walk fronts = slide.fronts
    cdef Py_ssize_t i
    if start == 0:
        walk(&fronts)
        levels = steps = Moments(splat(0), splat(0))
        if out != NULL:
            store(
                out, ddof * suffixes[1].scatter / joint_scatter(suffixes, &levels, level_weights[0])
            )
    neighbour = load(front + max(start - 1, 0) * stride)
    for i in range(max(start, 1), stop):
        walk(&fronts)
        value = load(front + i * stride)
        admit(&levels, value - joint, shares[i])
        admit(&steps, value - neighbour, shares[i - 1])
        if out != NULL:
            store(
                out + (i - start) * stride,
                ddof * joint_scatter(&suffixes[2 * i + 1], &steps, step_weights[i])
                / joint_scatter(&suffixes[2 * i], &levels, level_weights[i]),
            )
        neighbour = value
    prefix.origin, prefix.levels, prefix.steps = joint, levels, steps
    slide.fronts = fronts


cdef inline void close_block(
    const Slide* slide, Stretch* prefix, const sample* next_joint, Py_ssize_t stride
) noexcept nogil:
    """Make a Stretch of a whole prefix, with the step to the next block."""
    cdef vec step = load(next_joint) - load(next_joint - stride)
    admit(&prefix.steps, step, slide.prefix_shares[slide.block - 1])


cdef void slide_block(
    Slide* slide, Stretch* ring, Py_ssize_t index, const sample* back, const sample* front,
    Py_ssize_t stride, real* out, Py_ssize_t n, bint more,
) noexcept nogil:
    """The n windows from back on, whose joint is at front. out may be back.

    Blocks are numbered from -core, and those below 0, with n = 0, only fill the ring.
    """
    cdef Stretch prefix = no_stretch()
    if n > 0:
        grow_suffixes(slide, slide.suffixes, core_of(slide, ring, index), load(front), back, stride)
        grow_prefix(slide, slide.suffixes, &prefix, front, stride, 0, n, out)
    else:
        grow_prefix(slide, NULL, &prefix, front, stride, 0, slide.block, NULL)
    if more and slide.core:
        close_block(slide, &prefix, front + slide.block * stride, stride)
        enter(slide, ring, index, &prefix)


@cython.final
cdef class Window:
    """A window's blocks, and its tables. The block is window - 1, or at most half of that."""

    cdef Slide slide
    cdef Scratch tables

    def __cinit__(self, Py_ssize_t window, Py_ssize_t block):
        cdef Py_ssize_t i, span = window - 1
        cdef Slide* slide = &self.slide
        require(window >= 3 and (block == span or 0 < 2 * block <= span))
        slide.span, slide.block, slide.core = span, block, span // block - 1
        slide.suffix = span - slide.core * block
        self.tables = Scratch(ceil_div(4 * slide.suffix, LANES))
        slide.suffix_shares = <real*>self.tables.vectors
        slide.prefix_shares = slide.suffix_shares + slide.suffix
        slide.level_weights = slide.prefix_shares + slide.suffix
        slide.step_weights = slide.level_weights + slide.suffix
        for i in range(slide.suffix):
            slide.suffix_shares[i] = 1.0 / (span - i)
            slide.prefix_shares[i] = 1.0 / (i + 1)
            slide.level_weights[i] = <double>(i + 1) * (span - i) / window
            slide.step_weights[i] = <double>i * (span - i) / span
        slide.backs = slide.fronts = slide.writes = walk_along(slide, 0)
