# Matching pursuit with second thoughts: spikes are taken out of the scores, largest first, and
# those that overlap are put back and explained afresh, two at a time, until nothing changes.

cdef enum:
    BUCKET_BITS = TICK_BITS + 6
    MOST_ROUNDS = 8
    MOST_PARTNERS = 3
    STRETCH_BITS = 7
    FETCHED_AHEAD = 6
    GAIN_OFFSET = 256  # a candidate's gain on the samples may be below 0

# These trade time for exactness, and change few spikes.
cdef double LEAST_IMPROVEMENT = 0.01  # in gain, so that rounding cannot keep a search going
cdef double SETTLED = 0.05  # a change of amplitude that calls for no further round
cdef double PARTNER = 0.1  # the correlation from which two spikes are refitted together
cdef double HOPELESS = 0.4  # a first of a pair scores 0.3 of its energy, where 2 s - E = -0.4 E


cdef struct Entry:
    Spike spike  # its template is -1 while the entry is free
    Py_ssize_t next  # in its bucket of time, or among the free entries
    bint stale  # something that overlaps it has changed since it was fitted


cdef struct Candidate:
    float gain
    int32_t template
    int32_t sample


cdef void sort_by_falling_gain(Candidate* items, Py_ssize_t n, Candidate* spare) noexcept nogil:
    """A radix sort. The gains are positive, and so have the order of their bits."""
    cdef Py_ssize_t starts[257]
    cdef Py_ssize_t i, digit
    cdef uint32_t bits = 0
    cdef int byte
    for byte in range(4):
        memset(starts, 0, sizeof(starts))
        for i in range(n):
            memcpy(&bits, &items[i].gain, sizeof(bits))
            starts[1 + (~bits >> 8 * byte & 255)] += 1
        for i in range(256):
            starts[i + 1] += starts[i]
        for i in range(n):
            memcpy(&bits, &items[i].gain, sizeof(bits))
            digit = ~bits >> 8 * byte & 255
            spare[starts[digit]] = items[i]
            starts[digit] += 1
        items, spare = spare, items


@cython.final
cdef class Pursuit:
    cdef Bank bank
    cdef Entry* entries
    cdef Py_ssize_t* buckets
    cdef Candidate* candidates
    cdef Spike* nearby
    cdef const Template* usual  # the terms in the usual noise
    cdef Template* local  # and in that around the place being fitted, which the bank points to
    cdef const real* variances  # of the noise, (templates, n_frames); none where it is as usual
    cdef Py_ssize_t n_frames
    cdef uint8_t* is_changed  # (templates, n_stretches)
    cdef Py_ssize_t n_stretches
    cdef real usual_clean
    cdef Py_ssize_t n_entries, n_nearby, first_free, room
    cdef list memory

    cdef void* allocate(self, Py_ssize_t n_bytes) except NULL:
        cdef Scratch scratch = Scratch(ceil_div(n_bytes, VECTOR_BYTES))
        self.memory.append(scratch)
        return scratch.vectors

    # The spikes so far, listed by bucket of time.

    cdef void subtract(self, const Spike* spike, real sign) noexcept nogil:
        cdef const Bank* bank = &self.bank
        cdef Py_ssize_t i, v, pair, low, high, line, u = spike.template
        cdef Py_ssize_t t = spike.tick >> TICK_BITS, n_met = bank.n_met[u]
        cdef const int32_t* met = bank.neighbours + u * bank.n_templates
        cdef const real* overlap
        for i in range(-FETCHED_AHEAD, n_met):
            if i + FETCHED_AHEAD < n_met:  # the tables are far larger than the cache
                v = met[i + FETCHED_AHEAD]
                pair, overlap = bank.pairs[u * bank.n_templates + v], overlap_of(bank, u, v)
                low, high = bank.extents[pair].low, bank.extents[pair].high
                for line in range((high - low) // 16 + 1):
                    prefetch(overlap + low + 16 * line)
                    prefetch(bank.scores + v * bank.n + t + low + 16 * line)
            if i < 0:
                continue
            v = met[i]
            pair = bank.pairs[u * bank.n_templates + v]
            low, high = bank.extents[pair].low, bank.extents[pair].high
            add_shifted(
                bank.scores + v * bank.n + t + low, high - low, overlap_of(bank, u, v) + low,
                -(spike.tick & (TICKS - 1)), bank.shifts, -sign * spike.amplitude,
            )
            for line in range((t + low) >> STRETCH_BITS, ((t + high) >> STRETCH_BITS) + 1):
                self.is_changed[v * self.n_stretches + line] = True

    cdef void add(self, const Spike* spike, bint stale) noexcept nogil:
        cdef Py_ssize_t index = self.first_free, bucket = spike.tick >> BUCKET_BITS
        if index < 0:
            if self.n_entries == self.room:  # the dead time rules this out
                return
            index = self.n_entries
            self.n_entries += 1
        else:
            self.first_free = self.entries[index].next
        self.entries[index] = Entry(spike[0], self.buckets[bucket], stale)
        self.buckets[bucket] = index
        self.subtract(spike, 1)

    cdef Spike remove(self, Py_ssize_t index) noexcept nogil:
        cdef Spike spike = self.entries[index].spike
        cdef Py_ssize_t* link = &self.buckets[spike.tick >> BUCKET_BITS]
        while link[0] != index:
            link = &self.entries[link[0]].next
        link[0] = self.entries[index].next
        self.entries[index] = Entry(Spike(0, -1, 0), self.first_free, False)
        self.first_free = index
        self.subtract(&spike, -1)
        return spike

    cdef Py_ssize_t next_near(self, Py_ssize_t index, int64_t tick, int64_t radius) noexcept nogil:
        """The entry after index, or from -1 the first, within radius of tick; else -1."""
        cdef Py_ssize_t bucket = (max(tick - radius, 0) >> BUCKET_BITS) - 1
        if index >= 0:
            bucket = self.entries[index].spike.tick >> BUCKET_BITS
            index = self.entries[index].next
        while True:
            while index >= 0:
                if llabs(self.entries[index].spike.tick - tick) <= radius:
                    return index
                index = self.entries[index].next
            bucket += 1
            if bucket > (tick + radius) >> BUCKET_BITS:
                return -1
            index = self.buckets[bucket]

    cdef double contact(self, const Spike* a, const Spike* b) noexcept nogil:
        """About how far a template of a's amplitude moves b's score, in sd of its noise."""
        cdef const real* overlap = overlap_of(&self.bank, a.template, b.template)
        if overlap == NULL:
            return 0
        overlap += (b.tick - a.tick) >> TICK_BITS
        cdef double slope = self.bank.slopes[overlap - self.bank.overlaps]
        cdef const Template* template = &self.bank.templates[b.template]
        return sqrt(
            overlap[0] * overlap[0] / template.energy + slope * slope / template.slope_energy
        )

    cdef void mark_stale(self, const Spike* spike, double change) noexcept nogil:
        """Mark the spikes that feel this much of a change in this one."""
        cdef int64_t radius = self.bank.reach * TICKS // 2
        cdef Py_ssize_t other = self.next_near(-1, spike.tick, radius)
        while other >= 0:
            if change * self.contact(spike, &self.entries[other].spike) > 1:
                self.entries[other].stale = True
            other = self.next_near(other, spike.tick, radius)

    # The search.

    cdef inline real variance(self, Py_ssize_t template, Py_ssize_t t) noexcept nogil:
        return self.variances[template * self.n_frames + min(t >> FRAME_BITS, self.n_frames - 1)]

    cdef void adapt_to_noise(self, Py_ssize_t template, Py_ssize_t t) noexcept nogil:
        """Noise of variance v divides the data's part of a gain by v. We scale the priors instead.
        """
        cdef Py_ssize_t i, u
        if not self.n_frames:
            return
        for i in range(self.bank.n_met[template]):
            u = self.bank.neighbours[template * self.bank.n_templates + i]
            self.local[u].precision = self.usual[u].precision * self.variance(u, t)
            self.local[u].penalty = self.usual[u].penalty * self.variance(u, t)
        self.bank.clean = self.usual_clean * self.variance(template, t)

    cdef void gather_nearby(self, Py_ssize_t template, Py_ssize_t t) noexcept nogil:
        """List the spikes that bear on a candidate, once: a wide probe has many that do not."""
        cdef int64_t radius = self.bank.reach * TICKS
        cdef Py_ssize_t other = self.next_near(-1, t * TICKS, radius)
        self.n_nearby = 0
        while other >= 0:
            if overlap_of(&self.bank, template, self.entries[other].spike.template) != NULL:
                self.nearby[self.n_nearby] = self.entries[other].spike
                self.n_nearby += 1
            other = self.next_near(other, t * TICKS, radius)

    cdef void consider(self, Fit* fit, Fit* best) noexcept nogil:
        cdef Py_ssize_t i, other
        cdef Spike* spike
        refine(&self.bank, fit)
        if not fit.gain > best.gain + LEAST_IMPROVEMENT:
            return
        if fit.size == 2:
            if self.too_soon(&fit.spikes[0], &fit.spikes[1]):
                return
            fit.gain -= overlap_penalty(&self.bank, &fit.spikes[0], &fit.spikes[1])
        for i in range(fit.size):
            spike = &fit.spikes[i]
            for other in range(self.n_nearby):
                if self.too_soon(spike, &self.nearby[other]):
                    return
                fit.gain -= overlap_penalty(&self.bank, spike, &self.nearby[other])
        if fit.gain > best.gain + LEAST_IMPROVEMENT:
            best[0] = fit[0]

    cdef double energy(self, const Spike* spike) noexcept nogil:
        return spike.amplitude * spike.amplitude * self.bank.templates[spike.template].energy

    cdef bint too_soon(self, const Spike* a, const Spike* b) noexcept nogil:
        return a.template == b.template and llabs(a.tick - b.tick) <= self.bank.dead_ticks

    cdef void fit_around(self, Py_ssize_t candidate, Py_ssize_t t, Fit* best) noexcept nogil:
        """Improve on best with one or two of candidate's rivals, around sample t."""
        cdef const Bank* bank = &self.bank
        cdef Candidate firsts[MOST_FIRSTS + 1]
        cdef Fit fit, single
        cdef Py_ssize_t rival, u, at, i, nudges, n_firsts = 0, start = t - bank.span // 2
        cdef double score, energy
        single.size, single.gain = 0, 0
        for rival in range(bank.n_rivals[candidate]):
            u = bank.neighbours[candidate * bank.n_templates + rival]
            at = start + highest(bank.scores + u * bank.n + start, bank.span)
            score = bank.scores[u * bank.n + at]
            if score <= 0 or bank.templates[u].penalty == INFINITY:
                continue
            if single_gain(&bank.templates[u], BETWEEN_SAMPLES * score) > single.gain:
                fit.size = 1
                fit.spikes[0] = Spike(at * TICKS, u, 1)
                self.consider(&fit, &single)
            # In a collision the scores are too high, so firsts rank by fit at any larger scale.
            energy = bank.templates[u].energy
            score = score * score / energy if score > energy else 2 * score - energy
            if score < -HOPELESS * energy:
                continue
            i = n_firsts
            while i > 0 and firsts[i - 1].gain < score:
                firsts[i] = firsts[i - 1]
                i -= 1
            firsts[i] = Candidate(score, u, at)
            n_firsts = min(n_firsts + 1, MOST_FIRSTS)
        if single.size:
            if single.gain > best.gain + LEAST_IMPROVEMENT:
                best[0] = single
            at = (single.spikes[0].tick + TICKS // 2) >> TICK_BITS
            u = single.spikes[0].template
            if find_second(bank, candidate, start, u, at, &fit) < bank.clean:
                if fit.size == 1:
                    return
            if fit.size == 2:
                self.consider(&fit, best)
        for i in range(n_firsts):
            for nudges in range(-1, 2):
                at = firsts[i].sample + nudges * bank.nudge
                find_second(bank, candidate, start, firsts[i].template, at, &fit)
                if fit.size == 2:
                    self.consider(&fit, best)

    cdef bint replace(self, Fit* old, Fit* fresh) noexcept nogil:
        """Take fresh in place of old, which is out already. Returns whether they differ much."""
        cdef double change
        cdef bint changed = False
        cdef const Spike* spike
        cdef const Template* template
        cdef int i
        for i in range(max(old.size, fresh.size)):
            if i < min(old.size, fresh.size) and old.spikes[i].template == fresh.spikes[i].template:
                spike, template = &fresh.spikes[i], &self.bank.templates[fresh.spikes[i].template]
                change = fabs(spike.amplitude - old.spikes[i].amplitude) + llabs(
                    spike.tick - old.spikes[i].tick
                ) * sqrt(template.slope_energy / template.energy) / TICKS
                self.mark_stale(spike, change)
                changed |= change > SETTLED
                continue
            changed = True
            if i < old.size:
                self.mark_stale(&old.spikes[i], 1)
            if i < fresh.size:
                self.mark_stale(&fresh.spikes[i], 1)
        for i in range(fresh.size):
            # A new pair came from the candidate's rivals; each has yet to meet its own.
            self.add(&fresh.spikes[i], changed and fresh.size == 2)
        return changed

    cdef Py_ssize_t list_candidates(self) noexcept nogil:
        """The peaks that may gain, in the stretches whose scores changed since the last call."""
        cdef const Bank* bank = &self.bank
        cdef Py_ssize_t u, stretch, block, t, count = 0, size = (1 << STRETCH_BITS) // LANES
        cdef Py_ssize_t first = ceil_div(bank.reach, LANES), last = (bank.n - bank.reach) // LANES
        cdef const real* scores
        cdef real least
        for u in range(bank.n_templates):
            scores, least = bank.scores + u * bank.n, least_score(&self.usual[u])
            for stretch in range(self.n_stretches):
                if not self.is_changed[u * self.n_stretches + stretch]:
                    continue
                self.is_changed[u * self.n_stretches + stretch] = False
                for block in range(max(stretch * size, first), min((stretch + 1) * size, last)):
                    if all_at_most(load(scores + block * LANES), splat(least)):
                        continue
                    for t in range(block * LANES, (block + 1) * LANES):
                        self.candidates[count].template = u
                        self.candidates[count].sample = t
                        count += (
                            (scores[t] > least)
                            & (scores[t - 1] < scores[t])
                            & (scores[t] >= scores[t + 1])
                        )
        return count

    cdef bint find_new(self) noexcept nogil:
        """Fit every place where some template would gain, the greatest gain first."""
        cdef const Bank* bank = &self.bank
        cdef Py_ssize_t u, t, i, n_candidates = self.list_candidates()
        cdef Fit nothing, best
        cdef const Candidate* ahead
        cdef bint changed = False
        for i in range(n_candidates):
            u, t = self.candidates[i].template, self.candidates[i].sample
            self.candidates[i].gain = max(
                single_gain(&self.usual[u], bank.scores[u * bank.n + t]) + GAIN_OFFSET, 0
            )
        sort_by_falling_gain(self.candidates, n_candidates, self.candidates + n_candidates)
        nothing.size, nothing.gain = 0, 0
        for i in range(n_candidates):
            u, t = self.candidates[i].template, self.candidates[i].sample
            ahead = &self.candidates[min(i + FETCHED_AHEAD, n_candidates - 1)]
            prefetch_near(bank.scores + ahead.template * bank.n + ahead.sample)
            self.adapt_to_noise(u, t)
            if bank.scores[u * bank.n + t] > least_score(&bank.templates[u]):
                best = nothing
                self.gather_nearby(u, t)
                self.fit_around(u, t, &best)
                if best.size == 2:  # the lesser waits for its own candidate, and its own rivals
                    if self.energy(&best.spikes[1]) > self.energy(&best.spikes[0]):
                        best.spikes[0] = best.spikes[1]
                    best.size = 1
                changed |= self.replace(&nothing, &best)
        return changed

    cdef bint reconsider(self, Py_ssize_t index, Py_ssize_t partner) noexcept nogil:
        """Put back a spike, and its partner unless that is -1, and fit that place afresh."""
        cdef Fit old, again, best
        old.size = 1 + (partner >= 0)
        if partner >= 0:  # first out and last in, so that both return to their own entries
            old.spikes[1] = self.remove(partner)
        old.spikes[0] = self.remove(index)
        again = old
        best.size, best.gain = 0, 0
        cdef Py_ssize_t t = (old.spikes[0].tick + old.spikes[old.size - 1].tick) // (2 * TICKS)
        self.adapt_to_noise(old.spikes[0].template, t)
        self.gather_nearby(old.spikes[0].template, t)
        self.consider(&again, &best)
        self.fit_around(old.spikes[0].template, t, &best)
        return self.replace(&old, &best)

    cdef bint revisit(self) noexcept nogil:
        """Reconsider each stale spike alone, then with each of the spikes that it most overlaps."""
        cdef Py_ssize_t index, other, turn, n_partners
        cdef Py_ssize_t partners[MOST_PARTNERS]
        cdef int64_t radius = self.bank.span * TICKS * 3 // 4
        cdef Spike spike
        cdef bint changed = False
        for index in range(self.n_entries):
            if not self.entries[index].stale:
                continue
            if self.reconsider(index, -1):
                changed = True
                continue
            spike, n_partners = self.entries[index].spike, 0
            other = self.next_near(-1, spike.tick, radius)
            while other >= 0 and n_partners < MOST_PARTNERS:
                if other != index and self.contact(&spike, &self.entries[other].spike) > (
                    PARTNER * sqrt(self.bank.templates[spike.template].energy)
                ):
                    partners[n_partners] = other
                    n_partners += 1
                other = self.next_near(other, spike.tick, radius)
            for turn in range(n_partners):
                if self.reconsider(index, partners[turn]):
                    changed = True
                    break
        return changed


cdef inline real least_score(const Template* template) noexcept nogil:
    """Below this, a lone spike gains nothing or is too small, even between samples."""
    cdef double own = template.energy + template.precision
    cdef double least = max(
        sqrt(own * (template.precision + template.penalty)), template.least_amplitude * own
    )
    # A peak half a sample off keeps this share of its score.
    cdef double on_samples = max(1 - template.slope_energy / template.energy / 8, 0.5)
    return on_samples * (least - template.precision)


def pursue(
    real[:, ::1] scores, const real[:, ::1] templates, const real[:, ::1] variances,
    const int32_t[:, ::1] pairs,
    const real[:, ::1] overlaps, const real[:, ::1] slopes, const real[:, ::1] similarity,
    const int32_t[:, ::1] extents,
    const int32_t[:, ::1] neighbours, const int32_t[::1] n_met, const int32_t[::1] n_rivals,
    const real[:, :, ::1] shifts,
    Py_ssize_t span, Py_ssize_t nudge, Py_ssize_t dead_samples, real clean,
    int64_t[::1] ticks, int64_t[::1] labels, real[::1] amplitudes,
):
    """Find the spikes in scores (templates, n), and take them out of it. Returns how many.

    The tables are those of a Bank; a template whose penalty is inf never fires. The noise has these
    variances (templates, frames) of 1 or more, or 1 if there are no frames. The spikes come in no
    order, and the outputs need room for templates * (n / dead_samples + 1) of them.
    """
    cdef Py_ssize_t n_templates = scores.shape[0], n = scores.shape[1]
    cdef Py_ssize_t reach = overlaps.shape[1] // 2
    cdef Py_ssize_t i, count = 0, n_buckets = ((n + reach) * TICKS >> BUCKET_BITS) + 1
    require_shifts(shifts)
    require(n_templates == templates.shape[0] == pairs.shape[0] == pairs.shape[1])
    require(n_templates == neighbours.shape[0] == neighbours.shape[1] and n < 1 << 30)
    require(templates.shape[1] * sizeof(real) == sizeof(Template))
    require(n_templates == n_met.shape[0] == n_rivals.shape[0] == variances.shape[0])
    require(overlaps.shape[0] == slopes.shape[0] == extents.shape[0] and extents.shape[1] == 2)
    require(overlaps.shape[1] == slopes.shape[1] == 2 * reach)
    require(0 < span <= MOST_SPAN and span % LANES == 0 and 0 < 2 * dead_samples <= reach)
    require(n_templates == similarity.shape[0] == similarity.shape[1])
    require(0 <= nudge and span + nudge + 4 * TAPS <= reach)
    cdef Py_ssize_t room = n_templates * (n // dead_samples + 1)
    require(min(ticks.shape[0], labels.shape[0], amplitudes.shape[0]) >= room)

    cdef bint changed
    cdef Pursuit pursuit = Pursuit()
    pursuit.memory = []
    pursuit.usual, pursuit.usual_clean = <const Template*>&templates[0, 0], clean
    pursuit.local = <Template*>pursuit.allocate(n_templates * sizeof(Template))
    for i in range(n_templates):
        pursuit.local[i] = pursuit.usual[i]
    pursuit.n_frames = variances.shape[1]
    pursuit.variances = &variances[0, 0] if pursuit.n_frames else NULL
    pursuit.bank = Bank(
        n_templates, pursuit.local, &pairs[0, 0],
        &overlaps[0, 0], &slopes[0, 0], &similarity[0, 0],
        <const Extent*>&extents[0, 0], &neighbours[0, 0], &n_met[0], &n_rivals[0],
        &shifts[0, 0, 0], reach, span, nudge, dead_samples * TICKS, clean, &scores[0, 0], n,
    )
    pursuit.entries = <Entry*>pursuit.allocate(room * sizeof(Entry))
    pursuit.nearby = <Spike*>pursuit.allocate(room * sizeof(Spike))
    pursuit.candidates = <Candidate*>pursuit.allocate(n_templates * (n + 2) * sizeof(Candidate))
    pursuit.n_stretches = (n >> STRETCH_BITS) + 1
    pursuit.is_changed = <uint8_t*>pursuit.allocate(n_templates * pursuit.n_stretches)
    memset(pursuit.is_changed, True, n_templates * pursuit.n_stretches)
    pursuit.buckets = <Py_ssize_t*>pursuit.allocate(n_buckets * sizeof(Py_ssize_t))
    pursuit.room = room
    pursuit.first_free = -1
    with nogil:
        for i in range(n_buckets):
            pursuit.buckets[i] = -1
        for i in range(MOST_ROUNDS):
            changed = pursuit.find_new()
            if not (pursuit.revisit() or changed):
                break
        for i in range(pursuit.n_entries):
            if pursuit.entries[i].spike.template >= 0:
                ticks[count] = pursuit.entries[i].spike.tick
                labels[count] = pursuit.entries[i].spike.template
                amplitudes[count] = pursuit.entries[i].spike.amplitude
                count += 1
    return count
