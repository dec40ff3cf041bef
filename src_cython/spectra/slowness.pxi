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


cdef Stretch core_of(const Slide* slide, Stretch* ring, Py_ssize_t turn) noexcept nogil:
    """ring[i] holds block i of the last lap with those after it; ring[core], this lap so far."""
    cdef Py_ssize_t i, block = slide.block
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


cdef void slide_block(
    Slide* slide, Stretch* ring, Py_ssize_t index, const sample* back, const sample* front,
    Py_ssize_t stride, real* out, Py_ssize_t n, bint more,
) noexcept nogil:
    """The n windows from back on, whose joint is at front. out may be back.

    Blocks are numbered from -core, and those below 0, with n = 0, only fill the ring.
    """
    cdef Py_ssize_t i, turn = (index + slide.core) % max(slide.core, 1)
    cdef Moments* suffixes = slide.suffixes
    cdef const real* shares = slide.suffix_shares
    cdef const real* level_weights = slide.level_weights
    cdef const real* step_weights = slide.step_weights
    cdef vec ddof = splat(slide.span / (slide.span - 1.0)), joint = load(front), value, neighbour
    cdef Walk backs = slide.backs, fronts = slide.fronts, writes = slide.writes
    cdef Moments levels, steps, empty
    cdef Stretch core
    empty.mean = empty.scatter = splat(0)
    if n > 0:
        levels = empty
        steps = empty
        if slide.core:
            core = core_of(slide, ring, turn)
            levels = core.levels
            steps = core.steps
            levels.mean += core.origin - joint
        neighbour = load(back + slide.suffix * stride)
        for i in range(slide.suffix - 1, -1, -1):
            walk(&writes)
            walk(&backs)
            value = load(back + i * stride)
            admit(&levels, value - joint, shares[i])
            admit(&steps, neighbour - value, shares[i])
            suffixes[2 * i] = levels
            suffixes[2 * i + 1] = steps
            neighbour = value
        store(out, ddof * steps.scatter / joint_scatter(&levels, &empty, level_weights[0]))

    levels = empty
    steps = empty
    neighbour, shares = joint, slide.prefix_shares
    walk(&fronts)
    for i in range(1, slide.block if more else n):
        walk(&fronts)
        value = load(front + i * stride)
        admit(&levels, value - joint, shares[i])
        admit(&steps, value - neighbour, shares[i - 1])
        if n > 0:
            store(
                out + i * stride,
                ddof * joint_scatter(&suffixes[2 * i + 1], &steps, step_weights[i])
                / joint_scatter(&suffixes[2 * i], &levels, level_weights[i]),
            )
        neighbour = value
    slide.backs, slide.fronts, slide.writes = backs, fronts, writes
    if more and slide.core:
        admit(&steps, load(front + slide.block * stride) - neighbour, shares[slide.block - 1])
        ring[turn].origin = joint
        ring[turn].levels = levels
        ring[turn].steps = steps
        if turn == 0:
            ring[slide.core] = ring[turn]
        else:
            absorb(&ring[slide.core], turn * slide.block, ring[turn], slide.block)


cdef void slide_channels(
    Slide* slide, Stretch* rings, const sample* x, real* out, Py_ssize_t n, Py_ssize_t width
) noexcept nogil:
    """One signal of n results, with a channel to a lane."""
    cdef Py_ssize_t index, t, column, at, block = slide.block
    for index in range(-slide.core, ceil_div(n, block)):
        t = index * block
        at = max(t + block, 0) * width
        slide.fronts = walk_along(x + (t + slide.span + block) * width, sizeof(sample))
        slide.backs = walk_along(x + at, sizeof(sample))
        slide.writes = walk_along(out + at, sizeof(real))
        for column in range(ceil_div(width, LANES)):
            at = min(column * LANES, width - LANES)  # the last column overlaps the one before
            slide_block(
                slide, rings + column * (slide.core + 1), index, x + max(t, 0) * width + at,
                x + (t + slide.span) * width + at, width, out + max(t, 0) * width + at,
                min(block, n - t) if t >= 0 else 0, t + block < n,
            )


cdef void slide_segments(
    Slide* slide, Stretch* rings, const sample[:, :, ::1] x, real[:, :, ::1] out,
    Py_ssize_t start, Py_ssize_t n, Py_ssize_t n_segments, Py_ssize_t tile_blocks, vec* tiles,
) noexcept nogil:
    """In every signal, n_segments of n results from start on, with a segment to a lane."""
    cdef const sample* backs[LANES]
    cdef const sample* fronts[LANES]
    cdef real* results[LANES]
    cdef Py_ssize_t width = x.shape[2], n_pieces = x.shape[0] * n_segments, block = slide.block
    cdef Py_ssize_t group, lane, piece, first, t, length, i, channel, at
    cdef vec* front = tiles + (tile_blocks * block + slide.suffix if slide.core else block) * width
    for group in range(ceil_div(n_pieces, LANES)):
        t = -slide.core * block
        while t < n:
            length = min(tile_blocks * block, n - t if t >= 0 else -t)
            for lane in range(LANES):
                piece = min(group * LANES + lane, n_pieces - 1)
                first = start + piece % n_segments * n
                backs[lane] = &x[piece // n_segments, first + max(t, 0), 0]
                fronts[lane] = &x[piece // n_segments, first + t + slide.span, 0]
                results[lane] = &out[piece // n_segments, first + max(t, 0), 0]
            gather(fronts, (length + (t + length < n)) * width, front, 1)
            if t >= 0:
                i = (ceil_div(length, block) - 1) * block + slide.suffix + 1
                gather(backs, (i if slide.core else block) * width, tiles, 1)
            if slide.core:
                i = n * width
                slide.fronts = walk_across(fronts[0] + length * width, i, sizeof(sample))
                slide.backs = walk_across(backs[0] + length * width, i, sizeof(sample))
                slide.writes = walk_across(results[0], i, sizeof(real))
            else:  # the segments are short, and adjoin
                slide.fronts = walk_along(fronts[LANES - 1] + n * width, sizeof(sample))
                slide.backs = walk_along(tiles, 0)
                slide.writes = walk_along(results[0], sizeof(real))
            for i in range(ceil_div(length, block)):
                for channel in range(width):
                    at = i * block * width + channel
                    slide_block(
                        slide, rings + channel * (slide.core + 1), t // block + i,
                        <const real*>(tiles + at), <const real*>(front + at), width * LANES,
                        <real*>(tiles + at), min(block, length - i * block) if t >= 0 else 0,
                        t + (i + 1) * block < n,
                    )
            if t >= 0:
                scatter(tiles, 1, length * width, results)
            t += length


def sliding_slowness(
    const sample[:, :, ::1] x, Py_ssize_t window, Py_ssize_t block, real[:, :, ::1] out
):
    """x (signals, n, channels) -> out (signals, n - window + 1, channels).

    A value's bits depend only on its window, and on its index modulo a lap: the core's length, or
    the block's if that is window - 1. Any other block is at most half of that.
    """
    cdef Py_ssize_t i, n = out.shape[1], width = x.shape[2], span = window - 1
    require(3 <= window <= x.shape[1] == n + span and (block == span or 0 < 2 * block <= span))
    require(x.shape[0] == out.shape[0] and width == out.shape[2] > 0)
    cdef Slide slide
    slide.span, slide.block, slide.core = span, block, span // block - 1
    slide.suffix = span - slide.core * block
    cdef Py_ssize_t lap = max(slide.core, 1) * block, columns = ceil_div(width, LANES)
    cdef Py_ssize_t tile_blocks = ceil_div(200, block), tile_rows = 0, segment, done = 0
    if width < LANES:
        columns, tile_rows = width, 2 * tile_blocks * block + slide.suffix + 1
    cdef Scratch suffixes = Scratch(4 * slide.suffix), tiles = Scratch(tile_rows * width)
    cdef Scratch rings = Scratch(columns * (slide.core + 1) * sizeof(Stretch) // sizeof(vec))
    cdef Scratch tables = Scratch(ceil_div(4 * slide.suffix, LANES))
    slide.suffixes = <Moments*>suffixes.vectors
    slide.suffix_shares = <real*>tables.vectors
    slide.prefix_shares = slide.suffix_shares + slide.suffix
    slide.level_weights = slide.prefix_shares + slide.suffix
    slide.step_weights = slide.level_weights + slide.suffix
    with nogil:
        for i in range(slide.suffix):
            slide.suffix_shares[i] = 1.0 / (span - i)
            slide.prefix_shares[i] = 1.0 / (i + 1)
            slide.level_weights[i] = <double>(i + 1) * (span - i) / window
            slide.step_weights[i] = <double>i * (span - i) / span
        if width >= LANES:
            for i in range(x.shape[0]):
                slide_channels(
                    &slide, <Stretch*>rings.vectors, &x[i, 0, 0], &out[i, 0, 0], n, width
                )
        while width < LANES and done < n:
            # Each segment fills its ring anew, so with a core they are as long as can be.
            segment = lap * max((n - done) // (lap * LANES), 1) if slide.core else tile_blocks * lap
            segment = min(segment, n - done)
            i = min((n - done) // segment, LANES if slide.core else n)
            slide_segments(
                &slide, <Stretch*>rings.vectors, x, out, done, segment, i, tile_blocks,
                tiles.vectors,
            )
            done += i * segment
