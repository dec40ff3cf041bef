"""The tuned numbers of `find_states`. They are private.

Unless its line says otherwise, a number was set on series made by joining the classes of UCR sets,
on steady noise, on switching resonances, and on the motion-capture recordings. Each line says what
it means, and then what a higher value does.
"""


class Surveying:
    # Excerpts that are read to know the channels, and the most values and samples in all.
    n_excerpts, most_values, most_samples = 32, 1 << 20, 1 << 15
    # A value that is held for this many samples is flat; or for this many times the length of the
    # holds that recur every so many samples, as on a plateau. Higher: short faults are missed.
    least_hold, habits, habit_every = 16, 4, 500
    # So is a straight line of this many samples, whose second differences are those of rounding,
    # and under this share of the usual. Higher share: quiet stretches are taken for filler.
    least_line, straightness = 64, 0.1
    # A channel has forgotten its level once it moves this share as far as in four times as long,
    # going by this many moves. A random walk has 0.5. Higher share: levels count less often.
    settled, n_moves = 0.75, 1024
    # It creeps if the excerpts' means go on in one direction this often; noise does a third of the
    # time. A move of this many times the median is a step; a Gaussian's is one in 10 million.
    creeping, step = 0.75, 8.0
    # It wanders if blocks 16 times as long still differ by this share; white noise has a quarter.
    lasting = 0.35
    # Fewer missing samples than this are bridged, and keep their state.
    least_gap = 3
    # A channel lacks a frame if it lacks this share of it; and a sample or a frame is lost if over
    # this share of the channels lack it. Higher: states are judged on less.
    lacking_share, lost_share = 0.1, 0.25


class Describing:
    # Bins of the histogram, with equal shares of the recording.
    n_levels = 16
    # It counts in frames this many times a channel's memory. Higher: likewise.
    memories = 2
    # Orders of values are counted at lags 1, 2, 4 ... up to this share of a frame, and this lag.
    lag_share, most_lag = 1 / 6, 16
    # No band counts as having less than this share of a channel's usual power: float32's rounding.
    floor = 1e-12
    # Nor do channels correlate more than this: past it, Fisher's z is mostly rounding.
    most_correlation = 0.999
    # Cycles of the low end of `band_hz`, and bins within it, that a frame has if it can.
    band_cycles, band_bins = 2, 4


class Ladder:
    # Windows that are tried: from this many samples, to this share of the recording.
    shortest, longest_share = 32, 0.1
    # They are tried from the longest, down to this share of the best. Higher: faster, but brief
    # states within slower ones are missed.
    patience = 0.09
    # The fewest windows that are fitted, and the most. Higher most: finds briefer states, slower.
    fewest, most = 24, 1 << 15
    # Up to this many values are read anew for each window that is tried. Higher: slower.
    small = 1 << 21
    # Else frames are read once, and kept on this many axes. Those are learned from this many runs
    # of frames, of this length. Higher: rarer and fainter states, in more time and memory.
    n_axes, n_runs, run_length = 32, 192, 4


class Projecting:
    # The axes that are kept: at most this many, and one for this many windows. Higher counts of
    # axes: fainter states, and more that are chance.
    n_axes, windows_per_axis = 16, 6
    # No feature's noise counts as less than this share of its variance.
    least_noise = 1e-3
    # Nor any axis' as less than this share of the mean. Higher: only loud features count.
    shrinkage = 0.3
    # Axes are learned on frames that lack no channel, if this share do. What others lack is filled
    # in by this share of what the rest predict. Higher: more exact, and less stable.
    least_whole, imputed = 0.25, 0.98
    # Windows overlap by three quarters, so this many say as much as one that stands alone. Under a
    # Hann taper it is 2.06 for power, and 2.67 for a mean.
    overlap = 2.5


class Searching:
    # The most states that are chosen unaided; and how many more the search starts with.
    most_states, spare_states = 10, 4
    # States start from means of this many windows, taken at up to this many places.
    smoothed, n_places = 8, 160
    # In nats, for a change of state. Higher: fewer brief runs.
    change = 6.0
    # Rounds of fitting paths, and then of EM, at most; and the gain a window at which EM stops.
    path_rounds, em_rounds, tol = 6, 20, 1e-4


class Choosing:
    # A state costs this much for each axis, as in AIC, and this much for each independent window:
    # in a long recording any difference is significant, and only a sizeable one is a state.
    # These two and the next were also set on the five real sets of docs/accuracy.md.
    per_axis, per_window = 0.55, 0.21
    # Any two states lie this many times further apart, squared, than a run wanders.
    separation = 3.3
    # No axis has less spread than this, in a state; the noise has 1 / overlap.
    least_spread = 0.02
    # The features' own evidence for the states must be this many times the log of the independent
    # windows for each change, and this much more; and that for any two, this much. Higher: fewer
    # false states in steady noise, and fewer faint ones.
    evidence, least_evidence, pair_evidence = 2.0, 1.5, 1.0
    # Half of the time is spent in runs of this many windows' length. Briefer ones are the phases of
    # a cycle, or need a shorter window. Higher: shorter windows are chosen.
    least_run = 4.0
    # Windows do not fit if they lie this many times further from their states than usual, squared;
    # and nor does a channel whose spread has changed by this factor.
    misfit, rescaled = 4.0, 2.0


class Teaching:
    """Set on the five real sets of docs/accuracy.md, with a tenth of each recording shown."""

    # The axes that are kept, and the most modes of a class.
    n_axes, most_modes = 64, 3
    # The noise between neighbours counts as this many labelled windows in the classes' spread, with
    # this share of the mean spread on every axis. Higher: steadier on few labels, and blunter.
    prior_windows, shrinkage = 30, 0.7
    # The parts of each class that are held out in turn, and the costs of a change that are tried,
    # in nats. Those that come later, and several modes, must gain this much accuracy for each step.
    n_folds, changes, margin = 3, (32.0, 8.0, 128.0, 2.0), 0.005
    # A stretch fits no class if it lies this many times further from its own, squared, than the
    # held-out windows do. Higher: fewer are pointed out.
    unlike = 2.5
    # A boundary is off by this share of a window, which labels within runs cannot show.
    blur = 0.125


class Refining:
    # The order of the autoregression on each side of a boundary, and the frames that fit it,
    # up to this many samples. Higher: finer boundaries, slower.
    order, flank_frames, most_flank = 8, 2.5, 512
    # The sd of a boundary that the frames give, in frames; and what a sample's evidence counts for.
    prior_sd, temper = 0.25, 0.25
