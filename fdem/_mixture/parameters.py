"""The tuned numbers of the mixtures, each with its source.

"The development sets" are the labelled series of benchmarks/clustering.py, which shaped the method.
Numbers that only trade time or memory, and change no result, are named beside their code.
"""


class Restarts:
    """How hard EM searches for the best mixture of one size."""

    # Restarts run on this many series, and only the best one meets them all. A cluster of 1% still
    # has 40 members in it.
    sample_size = 4096
    # Few series have many local optima, and their restarts are cheap. So n_init="auto" spends this
    # budget, in series x (features + overhead), within the two bounds.
    budget = 1 << 19
    overhead_features = 16
    min_count = 32
    max_count = 256
    # The worse half of the restarts is dropped after this many iterations, and at each doubling.
    first_cut = 8
    # Larger random groups would all have the overall mean, a saddle that EM is slow to leave.
    max_group_size = 128
    # A cluster with less than this fraction of one series is empty.
    negligible_size = 1e-6
    # Two clusters are one if their means differ by less than this fraction: float32's rounding.
    identical_means = 1e-5


class Likelihoods:
    """The guards that keep each likelihood finite."""

    # No bin falls below this fraction of a flat spectrum, so that pure sinusoids can be scored.
    power_floor = 1e-10
    # A start made from one series is pulled this far to the overall mean. A periodogram is as noisy
    # as it is large, whereas a slowness is precise.
    spectrum_shrinkage = 0.5
    slowness_shrinkage = 0.05
    # White noise of this relative power keeps the AR fit of a pure tone solvable.
    ar_ridge = 1e-7
    max_ar_order = 32
    # A cluster's variance of log slowness is at least (chance_series / n)^2 of the whole variance,
    # within the bounds: among few series, two or three lie close together by chance.
    chance_series = 8
    variance_fraction_bounds = (1e-4, 0.1)
    min_variance = 1e-8
    min_slowness = 1e-15  # a straight line has slowness 0, which has no logarithm


class Choice:
    """The rules that choose K from NEC, elbows and BIC. They were set on simulated classes."""

    # Sharpness is the likelihood that cluster K gains, over the most that any later cluster does.
    elbow = 1.5
    sharp_elbow = 2.0
    decisive_elbow = 4.0  # outweighs BIC
    # Differences in BIC: Kass and Raftery call 6 strong evidence, and 10 very strong.
    strong_evidence = 6.0
    first_split_evidence = 10.0
    # BIC that is lowest this late, and at the last K tried, has found a continuum.
    min_continuum_clusters = 6


class Bic:
    """The refit of each solution under the law of exponential bins."""

    max_iterations = 25
    tolerance = 0.2  # in nats, far below any difference that decides
    max_bands = 128  # a spectrum's cosine terms seldom pay for themselves past a few dozen
    split_terms = 5  # the cosine terms of each channel in which a split is looked for
    max_split_terms = 128  # over all channels
    min_split_size = 4
    # A term costs log(min_size + size / size_divisor). Without the minimum, outliers would form
    # clusters. Both were set on simulated AR classes.
    min_size = 50
    size_divisor = 4


class Lengths:
    """Series of unequal length."""

    # The grid of frequencies is that of this quantile of the lengths. Short series cannot fill a
    # fine grid, but one or two should not coarsen it for all.
    grid_quantile = 0.1
    # The views of a longer series are taken from its start, if that keeps two thirds of it. So a
    # slightly longer copy has the same views. A collection of more varied lengths is viewed whole.
    max_cropped_ratio = 1.5
    min_samples = 3  # two samples have only one spectrum


class Copies:
    """Series that repeat others."""

    tolerance = 1e-6  # between their z-scores, which is ten times float32's rounding


class FirstLook:
    """The look at a few of the series, as for padding and for channels in different units."""

    n_series = 256  # their median spread is good to a few per cent
    # Of long series, a survey takes only as many as hold this many samples, but at least this many.
    max_samples = 1 << 20
    min_series = 64
    # An end is padding if it holds one value `padding_runs` times as long as the longest inner run
    # of the `run_quantile` of series. None of 49 real sets, some with long rests, has any.
    padding_runs = 8
    run_quantile = 0.9
    # A channel with a tenth of the largest one's spread has under 1% of its influence.
    imbalance = 10


class WildValues:
    """Lone values far outside a series' own range."""

    tail = 0.02  # the range leaves out this fraction at each end, and at least one value
    distance = 2  # in ranges beyond it, which is 10 standard deviations of Gaussian noise
    min_samples = 20  # the range of fewer is too unsure
    # If more of the series have one, spikes may be a trait of the collection, and are only suspect.
    max_fraction = 0.6
    max_suspect_run = 3  # so are runs of up to this many wild values
    # Their root mean square over the whole series must be this much of the rest's mean deviation,
    # which adds a quarter to the variance. Fainter ones are not worth a trial.
    min_suspect_size = 0.6


class LevelSteps:
    """Sudden, lasting changes of level. These were set on simulated steps, trends and walks."""

    min_samples = 64
    max_count = 3  # in one channel
    n_screened = 32  # series; if a tenth have steps, 97% of such samples show one
    min_variance_fraction = 0.1  # of what is left, for each step
    # A step is sudden if this fraction of it lies between the means of a short stretch on either
    # side. A straight trend has about 0.1 there.
    min_suddenness = 0.75
    width_fraction = 1 / 32  # of the series, for that stretch
    min_width = 4  # samples; a shorter change at either end is a run of wild values
    min_suspect_size = 1.0  # the steps' mean absolute deviation over that of the rest
    # What is left keeps its level if the means of this many blocks have at most this fraction of
    # its variance, beyond what white noise gives.
    n_blocks = 16
    max_wandering = 0.15
    rounding = 1e-6  # of a series' range: what is left of pure steps in float32


class Trends:
    """Polynomial trends under faster movement."""

    max_degree = 3
    min_samples = 32
    min_variance_fraction = 0.5  # of a series that has a trend
    min_series_fraction = 0.15  # of a collection that has trends
    # A curved one may be a slow cycle that marks a class, so it is only suspect unless this
    # fraction have it. Sunspots among tree rings were the case that showed this.
    min_curved_fraction = 0.6
    # A trend stands clear of the rest if the polynomials up to `gap_degree` take at most this much
    # more of what it leaves. They take 0.6 of a random walk's, and more of a smooth shape's.
    gap_degree = 8
    max_gap_fraction = 0.25
    # A higher degree is removed only if it holds this much, beside what is left.
    min_degree_fraction = 0.1
    # Trends fall into groups if 2 or 3 means explain this much of their variance. Those of an even
    # spread explain 0.75 and 0.89.
    grouped_fractions = (0.85, 0.92)
    min_group_fraction = 0.1
    # Any other trend is suspect. It may be as curved as growth or a slow swing is, and must stand
    # clear of the polynomials up to twice this degree.
    max_suspect_degree = 8
    min_suspect_samples = 64
    min_suspect_size = 0.8  # its standard deviation over that of the rest


class Tones:
    """Interfering tones, such as mains hum."""

    floor_bins = 31  # the running median that gives the spectrum around a line
    height = 10  # over that median; a bin of noise passes it once in a thousand
    sharp_height = 40  # which no bin of noise reaches, however many there are
    min_cycles = 30  # slower lines are seasons
    min_series_fraction = 0.7
    # Its power beside the rest of the series varies by this much, in the sd of the logarithm.
    min_variation = 0.7
    # Lines that this fraction of the series have may be harmonics, up to this multiple. Their
    # phases follow the calendar, or have one waveform, if they agree this well between series.
    min_harmonic_fraction = 0.3
    max_harmonic = 12
    locked_phase = 0.5
    one_waveform = 0.8
    # Multiples of the phases up to this are tried too. Those of n random phases pass this number
    # over the root of n about once in a hundred times.
    max_phase_multiple = 7
    chance_agreement = 2.5
    # What is left must not be white noise: its floor varies by this much, in the sd of the log.
    min_colour = 0.35
    # Where the rate is known, a line at a mains frequency needs only this fraction of the series.
    mains_hz = (50, 60)
    mains_tolerance_hz = 0.3
    min_mains_fraction = 0.1
    max_count = 8
    # Any other line is suspect if this fraction of the series have it, and in a tenth of them it
    # holds more power than the floor of the whole spectrum.
    min_suspect_fraction = 0.25
    dominant_quantile = 0.9
    max_suspect_count = 3
    # Two lines are classes if fewer series have both than this fraction of what chance would give.
    max_exclusive_overlap = 0.3
    # Each series' own frequency is sought this near the collection's: mains keeps within 0.2%.
    search_bins = 1.5
    search_fraction = 0.002
    search_steps_per_bin = 4
    # The tone may swell and drift within a series, as a polynomial of this degree.
    envelope_degree = 2
    # The hole is filled from this many bins away, which is clear of the tone's own width.
    fill_offset = 5


class Suspects:
    """The trial of what may be a nuisance or a class. These were set on simulated nuisances."""

    min_series_fraction = 0.03  # fewer series are too few to be given a cluster
    # Steps and trends must be more common than in this many sets of stationary noise, at this
    # p-value. Three series with a step then suffice, if the noise has none.
    n_surrogates = 4
    chance_significance = 0.01
    # That noise may be more autocorrelated than a detrended series, by this many standard errors.
    autocorrelation_errors = 2
    significance = 0.001  # below this p-value, a suspect's size goes with the clusters
    max_scale_variation = 0.5  # the sd of the log scales of series that share a unit
    # The trial's fits need only be rough.
    max_clusters = 6
    n_restarts = 6
    max_iterations = 50
    tolerance = 1e-3
    min_agreement = 0.97  # of two labellings that count as the same


class ShortTime:
    """The short-time transform. These were set on the archive sets, and are not sensitive."""

    min_width = 4  # samples
    max_width_fraction = 0.75  # of the length
    widths_per_octave = 2
    min_points = 16  # a wide window is averaged down to 16 to 31 points; fewer cost accuracy
    quantiles = (0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1)
    rhythm_band_ratio = 1.5
    n_knots = 8


class Patterns:
    """Smoothed spectra, and which differences between them are only nuisances."""

    # A band is a Gaussian with this sd: a fraction of its frequency, plus some bins. A shift of 1%
    # then moves a sharp peak by a fifth of the sd.
    relative_width = 0.05
    min_width_bins = 0.7
    pooled_width = 0.005  # bins are first summed in bands this wide, relative to their frequency
    max_shift = 0.025  # of frequency, between two peaks that count as the same
    min_shift_cycles = 10  # below this, a shift of 1% is under a tenth of a bin
    # Two clusters differ only by nuisances if those leave less than this of their difference.
    max_unexplained = 0.1
    # And only if the series of the two lie this many standard deviations apart in that difference.
    # The halves of one even spread lie 3.5 apart. Clusters that overlap more have another cause.
    min_separation = 1.5
    # Strength counts as a nuisance between spectra whose peaks are this many times their median,
    # of which one is at least this much white noise. So no two AR(1) processes are confused.
    min_peak = 3.0
    min_white_fraction = 0.2
    # Nor is it strength that parts clusters whose mean z-scores correlate less than this. A mean
    # counts if it has this many times the variance of chance, which 1 in 50 means of tones has.
    max_profile_correlation = 0.9
    min_profile_over_chance = 4
    max_profile_series = 64
    # Strengths vary if the noisiest tenth of the series are half white noise, and the clearest
    # tenth have at most this much of their fraction.
    noisy_fraction = 0.5
    max_white_ratio = 0.7
    # The spectral model is adequate if series scatter about their clusters' spectra, in this many
    # bands, by at most this multiple of the variance that chance gives.
    n_dispersion_bands = 12
    max_dispersion = 1.6
    # It is not even tried if a rough fit of the most clusters allowed leaves this much.
    hopeless_dispersion = 3.0
    n_rough_restarts = 4
    max_rough_iterations = 30
    rough_tolerance = 0.01


class Axes:
    """The reduction of each view to a few principal axes."""

    count = 8  # 6 to 12 score alike on the development sets
    power_iterations = 3  # 4 score alike on the development sets
    # Each view's part in the variance. Sign patterns are the best single view.
    weights = (("shapes", 2.0), ("bursts", 1.0), ("rhythm", 1.0), ("timing", 1.0))
    # Where the mean series holds this fraction of the variance, as it does for daily load curves,
    # the series keep one clock, and when they move says more. Weights of 3 and 4 score alike.
    # Series that are nearly identical, such as outlines, differ in fine shape and score lower so.
    common_profile = (0.5, 0.9)
    common_profile_timing_weight = 3.0
    # The EM's number of draws for each axis. 20 to 45 score alike on the development sets.
    draws = 30
    # A series shows a pattern if it is this many times as far from white noise as noise is.
    noise_radii = 3.0
    # The anomaly score falls by this many nats for each typical squared distance from the nearest
    # cluster. That is half of `draws`, so that distance and direction count alike.
    distance_nats = 15


class Profiles:
    """The z-scores as a view, which alone tells a peak on Friday from one on Saturday."""

    # A slight shift or stretch moves z-scores far, so their clusters are often crisp and yet wrong.
    # Their NEC is multiplied by this. With 1.5 the archive sets lose 0.03 of ARI, and from 2 to 4
    # at most 0.01. It is not applied where strength is ignored, as noise spoils other views more.
    handicap = 2.5
    max_entropy_fraction = 0.1  # as in `Automatic`
    n_restarts = 4  # clusters that crisp are easy to find


class Automatic:
    """How likelihood="auto" chooses its model and K."""

    # It learns from this many series, or from fewer if they hold too many samples.
    max_series = 2048
    min_series = 256
    max_samples = 1 << 22
    n_restarts = 12  # 32 score alike on the development sets
    first_cut = 4  # as in `Restarts`; 8 score alike on the development sets
    n_spectral_restarts = 32  # as few as `Restarts` allows

    # The series differ from their surrogates if more than half are nearer to the other series, by
    # the larger of a margin and three standard errors. Simulated Gaussian classes stay below it.
    n_surrogates = 128
    surrogate_margin = 0.15
    surrogate_errors = 3
    max_surrogate_threshold = 0.95  # so that a handful of series can pass, if all are nearer
    min_tone_cycles = 2  # a surrogate keeps its series' strongest tone, if it has this many
    tone_oversampling = 4

    # Series whose median slowness is below this are differenced, since their ends leak into every
    # bin. It is that of an AR(1) process with a coefficient of 0.9.
    min_slowness = 0.2

    # The modified NEC is exp(steepness x entropy) / gain, where a series' entropy is that of its
    # responsibilities averaged with its neighbours'. On the development sets, 6 to 8 score alike.
    steepness = 6
    # Few series have fewer neighbours, so that those of a small cluster can all be its own members.
    n_neighbours = 5
    series_per_neighbour = 10
    min_cluster_size = 6  # on average, for a K to be tried
    # Clusters are real if that entropy is below this fraction of the entropy of their weights. The
    # second is for series that keep no common clock, when K is chosen. Both were set on simulated
    # single classes.
    max_entropy_fraction = 1 / 3
    max_entropy_fraction_unaligned = 1 / 5
    # The spectral clusters may hide others if the best of a view's first few splits is this crisp.
    n_hidden_sizes = 4
    max_entropy_fraction_of_hidden = 0.1
    # It must also part this many times that fraction of the series from their spectral clusters.
    # With 1, it overrules Whittle's better labels for the overlapping classes of the paper.
    hidden_margin = 3
    # Where strengths vary, clusters of the spectrum must be this crisp. So must those that ignore
    # strength, with this fraction of the series in clusters that span many strengths. Else strength
    # is a true trait on the development sets.
    max_entropy_fraction_of_patterns = 0.1
    min_spanning_fraction = 0.6
    # Series with no common clock must also keep their clusters when cut to this fraction at random
    # places: two cuts may disagree at most this often, relative to chance. Else the clusters are
    # phases of one cycle.
    crop_fraction = 0.75
    max_crop_disagreement = 0.75


class Streaming:
    """partial_fit."""

    forgetting = 0.8  # stepwise EM converges for any power above 1/2, up to 1


class Traits:
    """The words on what tells clusters apart. These change no cluster, and were set by eye."""

    n_parts = 8  # of a series, in which its level and movement are compared
    n_phases = 12  # parts of the main cycle: the days of a week, or the months of a year
    min_repeats = 3  # of a cycle in a series, for its phases to be compared
    min_cycle_height = 2.0  # of its peak, over the spectrum at a somewhat slower frequency
    band_ratios = (1.25, 2.0)  # of a band's highest frequency to its lowest
    n_main = 2  # traits that set a cluster apart from all the rest
    max_count = 4  # with those that set it apart from one rival
    # In standard deviations: a trait that is worth a mention, and one that needs no other.
    min_effect = 1.0
    clear_effect = 2.0
    min_spread = 0.05  # so that a difference too small to see is not chosen, however steady
    absent_cycle_weight = 0.5
    peak_fraction = 0.6  # of a band's difference in three bins, for it to be named as one cycle
