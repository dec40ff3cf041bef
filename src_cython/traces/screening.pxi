# A quick look at raw samples (n, channels), for the few channels that need a careful one.

cdef inline bint is_railed(sample value) noexcept nogil:
    if sample is int16_t:
        return value == -32768 or value == 32767
    elif sample is uint16_t:
        return value == 0 or value == 65535
    else:
        return False


def screen_channels(
    const sample[:, ::1] x, const real[::1] limits, real wild, Py_ssize_t block,
    uint8_t[::1] suspect,
):
    """Mark the channels that hold still for one of the blocks, or that have an unnatural step.

    That is one past the channel's limit, onto a plateau or a rail; or one not within `wild` times
    the limit, as NaN is not.
    """
    cdef Py_ssize_t width = x.shape[1], size = x.shape[0] * width
    require(limits.shape[0] == suspect.shape[0] == width > 0 and block > 1)
    cdef Scratch scratch = Scratch(width)
    cdef real* tiled = <real*>scratch.vectors  # the limits repeat every `width` vectors
    cdef const sample* flat = &x[0, 0]
    cdef const sample* first
    cdef Py_ssize_t i, channel, t, at = width, phase = 0, done
    cdef real jump
    with nogil:
        memset(&suspect[0], 0, width)
        for i in range(width * LANES):
            tiled[i] = limits[i % width]
        for done in range(x.shape[0] // block + 1):
            while at < min((done + 1) * block * width, size):
                prefetch(<const void*>(<uintptr_t>(flat + at) + 4096))
                if at + LANES > size or not all_at_most(
                    magnitude(load(flat + at) - load(flat + at - width)), scratch.vectors[phase]
                ):
                    for i in range(at, min(at + LANES, size)):
                        jump = fabs(<real>flat[i] - <real>flat[i - width])
                        if not jump <= tiled[phase * LANES + i - at] and (
                            not jump <= wild * tiled[phase * LANES + i - at]
                            or i + width >= size or flat[i + width] == flat[i] or is_railed(flat[i])
                        ):
                            suspect[i % width] = True
                at += LANES
                phase = phase + 1 if phase + 1 < width else 0
            if (done + 1) * block > x.shape[0]:
                break
            for channel in range(width):
                first = flat + done * block * width + channel
                if (first[0] == first[width]) & (first[0] == first[(block - 1) * width]):
                    t = 2
                    while t < block and first[t * width] == first[0]:
                        t += 1
                    suspect[channel] |= t == block
