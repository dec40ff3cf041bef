# The energy of traces (channels, n) in short frames, and its sums over blocks. See levels.py.

cdef enum:
    FRAME_BITS = 4
    FRAME = 1 << FRAME_BITS  # whole vectors on every target


cdef struct FrameRule:
    real blank  # a frame with under this share of the usual energy passes for usual
    real loud  # one with over this many times it is loud
    real spike  # one with over this many times its block's harmonic mean holds a spike


cdef inline vec squares_of(const real* frame) noexcept nogil:
    cdef vec values, squares = splat(0)
    cdef Py_ssize_t i
    for i in range(FRAME // LANES):
        values = load(frame + i * LANES)
        squares += values * values
    return squares


def measure_frames(
    const real[:, ::1] x, const real[::1] usual, const int64_t[::1] edges, FrameRule rule,
    real[:, ::1] energies, real[:, ::1] sums, real[:, ::1] counts, int32_t[::1] n_loud,
    int32_t[::1] n_blank,
):
    """energies (channels, frames) are over the `usual`. Blocks of frames lie between `edges`.

    sums (channels, blocks) are of 1 / energy, over the `counts` of frames that neither hold a spike
    nor lie beside one in the block. n_loud and n_blank (frames,) count channels; blank is all 0.
    """
    cdef Py_ssize_t channel, frame, block, i, first, last, n_frames = energies.shape[1]
    cdef Py_ssize_t n_whole = n_frames // LANES * LANES
    cdef vec values
    cdef vec squares[LANES]
    cdef real energy, total, count, limit, scale, highest
    cdef Scratch scratch = Scratch(n_frames // LANES + 1)
    cdef real* inverses = <real*>scratch.vectors
    cdef real* row
    require(x.shape[0] == usual.shape[0] == energies.shape[0] == sums.shape[0] == counts.shape[0])
    require(0 < FRAME * n_frames <= x.shape[1] and n_loud.shape[0] == n_blank.shape[0] == n_frames)
    require(sums.shape[1] == counts.shape[1] == edges.shape[0] - 1)
    for block in range(sums.shape[1]):
        require(0 <= edges[block] < edges[block + 1] <= n_frames)
    with nogil:
        memset(&n_loud[0], 0, n_frames * sizeof(int32_t))
        memset(&n_blank[0], 0, n_frames * sizeof(int32_t))
        for channel in range(x.shape[0]):
            row, scale = &energies[channel, 0], 1 / usual[channel]
            frame = 0
            while frame < n_whole:
                for i in range(LANES):
                    squares[i] = squares_of(&x[channel, FRAME * (frame + i)])
                values = splat(scale) * sum_of_each(squares)
                store(row + frame, values)
                values = if_greater(values, splat(rule.blank), values, splat(1))
                store(inverses + frame, splat(1) / values)
                frame += LANES
            for frame in range(n_whole, n_frames):
                row[frame] = scale * lane_sum(squares_of(&x[channel, FRAME * frame]))
                inverses[frame] = 1 / row[frame] if row[frame] > rule.blank else 1
            for frame in range(n_frames):
                n_loud[frame] += row[frame] > rule.loud
                n_blank[frame] += row[frame] == 0
            for block in range(sums.shape[1]):
                first, last, total, highest = edges[block], edges[block + 1] - 1, 0, 0
                for frame in range(first, last + 1):
                    total += inverses[frame]
                    highest = max(highest, row[frame])
                limit, count = rule.spike * (last + 1 - first) / total, last + 1 - first
                for frame in range(first, last + 1 if highest > limit else first):
                    energy = max(row[max(frame - 1, first)], row[frame], row[min(frame + 1, last)])
                    if energy > limit:
                        total -= inverses[frame]
                        count -= 1
                sums[channel, block], counts[channel, block] = total, count


def raised_variances(
    const real[:, ::1] sums, const real[:, ::1] counts, Py_ssize_t span, real chance, real least,
    real[:, ::1] out,
):
    """count / sum over `span` blocks around each, with the ends mirrored; or 1, unless the sum
    falls short of the count by `chance` times its root, and by the share `least`.
    """
    cdef Py_ssize_t n = sums.shape[1], channel, block, i, at
    cdef real total, count, short
    require(sums.shape[0] == counts.shape[0] == out.shape[0])
    require(0 < span <= n == counts.shape[1] == out.shape[1])
    with nogil:
        for channel in range(sums.shape[0]):
            for block in range(n):
                total = count = 0
                for i in range(block - span // 2, block - span // 2 + span):
                    at = -1 - i if i < 0 else min(i, 2 * n - 1 - i)
                    total += sums[channel, at]
                    count += counts[channel, at]
                short, out[channel, block] = count - total, 1
                if short > least * count and short * short > chance * chance * count:
                    out[channel, block] = count / max(total, 1e-20)
