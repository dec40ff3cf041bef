# What the float32 builds hold; the others have those of general.pyx. Shapes are in src_cython/.

from typing import Any, Protocol

from numpy.typing import NDArray

class Kernels(Protocol):
    DTYPE: str
    N_LANES: int
    PANEL_WIDTH: int

    # Plans, which check their tables once.
    Window: Any
    Transform: Any
    Grid: Any
    ChirpGrid: Any

    def __hash__(self) -> int: ...
    def sliding_slowness(self, x: NDArray, window: Any, out: NDArray) -> None: ...
    def stream_state_size(self, window: Any, width: int) -> int: ...
    def resume_slowness(
        self,
        x: NDArray,
        width: int,
        window: Any,
        state: NDArray,
        start: int,
        stop: int,
        out: NDArray,
    ) -> None: ...
    def whole_slowness(self, x: NDArray, out: NDArray) -> None: ...
    def bandpass(
        self, x: NDArray, feedback: NDArray, gain: float, margin: int, step: int, out: NDArray
    ) -> None: ...
    def screen_channels(
        self, x: NDArray, limits: NDArray, wild: float, block: int, suspect: NDArray
    ) -> int: ...
    def remove_means(self, x: NDArray, tile: NDArray) -> None: ...
    def fourier_power(self, transform: NDArray, halve_last: bool, power: NDArray) -> None: ...
    def normalise(self, power: NDArray, totals: NDArray) -> None: ...
    def periodograms(
        self, x: NDArray, plan: Any, low: float, high: float, pmf: NDArray
    ) -> list[int]: ...
    def relative_form(
        self,
        weights: NDArray,
        means: NDArray,
        overall: NDArray,
        n_observations: float,
        floor: float,
        slopes: NDArray,
        intercepts: NDArray,
        common: NDArray,
    ) -> None: ...
    def finish_em_step(
        self, rows: NDArray, scores: NDArray, intercepts: NDArray, sums: NDArray, counts: NDArray
    ) -> tuple[float, float, bool]: ...
    def pack(self, features: NDArray, panels: NDArray) -> None: ...
    def em_step(
        self,
        table: NDArray,
        n: int,
        slopes: NDArray,
        intercepts: NDArray,
        sums: NDArray,
        counts: NDArray,
        log_likelihood: NDArray,
        entropy: NDArray,
    ) -> None: ...
    def classify(
        self,
        table: NDArray,
        slopes: NDArray,
        intercepts: NDArray,
        labels: NDArray,
        log_density: NDArray,
        shares: NDArray,
    ) -> None: ...
    def project(self, table: NDArray, slopes: NDArray, out: NDArray) -> None: ...
    def iterate_em(
        self,
        table: NDArray,
        n: int,
        overall: NDArray,
        rule: dict[str, float],
        until: int,
        weights: NDArray,
        means: NDArray,
        sums: NDArray,
        sizes: NDArray,
        log_likelihood: NDArray,
        entropy: NDArray,
        gain: NDArray,
        n_iter: NDArray,
        converged: NDArray,
    ) -> None: ...
    def bic_step(
        self,
        panels: NDArray,
        n: int,
        slopes: NDArray,
        intercepts: NDArray,
        power: float,
        shares: NDArray,
        sums: NDArray,
    ) -> float: ...
    def find_peaks(self, x: NDArray, limits: NDArray, radius: int, found: NDArray) -> int: ...
    def mark_peaks(self, x: NDArray, candidates: NDArray, radius: int, keep: NDArray) -> None: ...
    def mark_dominant(
        self,
        times: NDArray,
        channels: NDArray,
        heights: NDArray,
        neighbours: NDArray,
        radius: int,
        keep: NDArray,
    ) -> None: ...
    def mark_lobes(
        self,
        x: NDArray,
        times: NDArray,
        channels: NDArray,
        neighbours: NDArray,
        around: NDArray,
        reach: int,
        rule: dict[str, float],
        is_lobe: NDArray,
    ) -> None: ...
    def whiten(
        self,
        x: NDArray,
        channels: NDArray,
        n_channels: NDArray,
        weights: NDArray,
        taps: NDArray,
        out: NDArray,
    ) -> None: ...
    def template_scores(
        self,
        x: NDArray,
        channels: NDArray,
        n_channels: NDArray,
        weights: NDArray,
        responses: NDArray,
        ranks: NDArray,
        plan: Any,
        out: NDArray,
    ) -> None: ...
    def project_windows(
        self,
        x: NDArray,
        ticks: NDArray,
        labels: NDArray,
        channels: NDArray,
        is_used: NDArray,
        shifts: NDArray,
        shapes: NDArray,
        out: NDArray,
    ) -> None: ...
    def add_rows(self, totals: NDArray, rows: NDArray, sums: NDArray) -> None: ...
    def rank_neighbours(
        self,
        pairs: NDArray,
        similarity: NDArray,
        rivals: float,
        neighbours: NDArray,
        n_met: NDArray,
        n_rivals: NDArray,
    ) -> None: ...
    def split_units(self, points: NDArray, rule: dict[str, float], labels: NDArray) -> int: ...
    def describe_spikes(
        self, points: NDArray, residuals: NDArray, members: NDArray, left_by_channel: NDArray
    ) -> tuple[float, float, float]: ...
    def fit_shapes(
        self,
        waveforms: NDArray,
        weights: NDArray,
        taper: NDArray,
        rule: dict[str, float],
        temporal: NDArray,
        footprints: NDArray,
    ) -> tuple[int, float]: ...
    def keep_heard(self, footprints: NDArray, floors: NDArray) -> None: ...
    def pool_means(
        self,
        waveforms: NDArray,
        weights: NDArray,
        rows: NDArray,
        sources: NDArray,
        delay: int,
        shifts: NDArray,
        pooled: NDArray,
        totals: NDArray,
    ) -> None: ...
    def fit_field(
        self,
        drifts: NDArray,
        means: NDArray,
        weights: NDArray,
        sites: NDArray,
        is_on: NDArray,
        across: NDArray,
        mixing: NDArray,
        gains: NDArray,
        rule: dict[str, float],
        fitted: NDArray,
        errors: NDArray,
    ) -> float: ...
    def fit_deviations(
        self,
        drifts: NDArray,
        means: NDArray,
        weights: NDArray,
        is_near: NDArray,
        scales: NDArray,
        shares: NDArray,
        rule: dict[str, float],
        fitted: NDArray,
        errors: NDArray,
    ) -> None: ...
    def place_templates(
        self,
        footprints: NDArray,
        channels: NDArray,
        temporal: NDArray,
        ranks: NDArray,
        below: NDArray,
        shares: NDArray,
        placed: NDArray,
        heard: NDArray,
        n_heard: NDArray,
        spatial: NDArray,
        waveforms: NDArray,
    ) -> None: ...
    def compare_templates(
        self,
        footprints: NDArray,
        channels: NDArray,
        temporal: NDArray,
        ranks: NDArray,
        n_sites: int,
        sizes: NDArray,
        energies: NDArray,
        uncertainty: NDArray,
        pairs: NDArray,
        least: float,
        knots: NDArray,
        similarity: NDArray,
        lags: NDArray,
    ) -> None: ...
    def fit_moves(
        self,
        sums: NDArray,
        weights: NDArray,
        labels: NDArray,
        footprints: NDArray,
        slopes: NDArray,
        node_weights: NDArray,
        prior: NDArray,
        floor: float,
        found: NDArray,
    ) -> None: ...
    def background_odds(
        self,
        features: NDArray,
        labels: NDArray,
        amplitudes: NDArray,
        sizes: NDArray,
        noise: NDArray,
        templates: NDArray,
        freedom: NDArray,
        rule: dict[str, float],
        ratios: NDArray,
    ) -> None: ...
    def draw_map(
        self,
        counts: NDArray,
        over_sizes: NDArray,
        over_rungs: NDArray,
        rule: dict[str, float],
        out: NDArray,
    ) -> None: ...
    def score_shifts(
        self, log_map: NDArray, starts: NDArray, rows: NDArray, shares: NDArray, scores: NDArray
    ) -> None: ...
    def follow_shifts(
        self,
        scores: NDArray,
        steps: NDArray,
        is_break: NDArray,
        near: int,
        means: NDArray,
        sds: NDArray,
    ) -> float: ...
    def cut_windows(
        self,
        x: NDArray,
        ticks: NDArray,
        labels: NDArray,
        channels: NDArray,
        shifts: NDArray,
        out: NDArray,
    ) -> None: ...
    def sum_windows(
        self,
        x: NDArray,
        ticks: NDArray,
        labels: NDArray,
        amplitudes: NDArray,
        channels: NDArray,
        shifts: NDArray,
        usual_energy: NDArray,
        sums: NDArray,
        weights: NDArray,
    ) -> None: ...
    def add_windows(
        self,
        x: NDArray,
        ticks: NDArray,
        labels: NDArray,
        amplitudes: NDArray,
        channels: NDArray,
        n_channels: NDArray,
        shifts: NDArray,
        waveforms: NDArray,
    ) -> None: ...
    def measure_frames(
        self,
        x: NDArray,
        usual: NDArray,
        edges: NDArray,
        rule: dict[str, float],
        energies: NDArray,
        sums: NDArray,
        counts: NDArray,
        n_loud: NDArray,
        n_blank: NDArray,
    ) -> None: ...
    def raised_variances(
        self, sums: NDArray, counts: NDArray, span: int, chance: float, least: float, out: NDArray
    ) -> None: ...
    def quantise(self, x: NDArray, steps: float, out: NDArray) -> bool: ...
    def dequantise(self, counts: NDArray, steps: float, out: NDArray) -> None: ...
    def overlap_tables(
        self,
        channels: NDArray,
        n_channels: NDArray,
        spatial: NDArray,
        temporal: NDArray,
        ranks: NDArray,
        n_sites: int,
        candidates: NDArray,
        least: NDArray,
        shifts: NDArray,
        values: NDArray,
        slopes: NDArray,
        extents: NDArray,
        highest_values: NDArray,
    ) -> None: ...
    def pursue(
        self,
        scores: NDArray,
        templates: NDArray,
        variances: NDArray,
        pairs: NDArray,
        overlaps: NDArray,
        slopes: NDArray,
        similarity: NDArray,
        extents: NDArray,
        neighbours: NDArray,
        n_met: NDArray,
        n_rivals: NDArray,
        shifts: NDArray,
        span: int,
        nudge: int,
        dead_samples: int,
        clean: float,
        ticks: NDArray,
        labels: NDArray,
        amplitudes: NDArray,
    ) -> int: ...
    def to_rows(self, x: NDArray, baselines: NDArray, scales: NDArray, rows: NDArray) -> None: ...
    def describe_windows(
        self,
        rows: NDArray,
        first: int,
        step: int,
        taper: NDArray,
        lags: NDArray,
        edges: NDArray,
        tapered: NDArray,
        powers: NDArray,
        shares: NDArray,
    ) -> None: ...
    def describe_series(
        self,
        centred: NDArray,
        lags: NDArray,
        edges: NDArray,
        levels: NDArray,
        steps: NDArray,
        tallies: NDArray,
    ) -> None: ...
    def burg(self, x: NDArray, filters: NDArray, variances: NDArray) -> None: ...
    def draw_gaps(
        self, x: NDArray, gaps: NDArray, a: NDArray, noise: NDArray, ridge: float
    ) -> None: ...
    def forward_backward(
        self, scores: NDArray, weights: NDArray, stays: NDArray, posterior: NDArray, draws: NDArray
    ) -> float: ...
    def viterbi(self, scores: NDArray, costs: NDArray, path: NDArray) -> float: ...
    def sum_by_label(self, points: NDArray, labels: NDArray, sums: NDArray) -> None: ...
    def multiply_add(self, rounds: int, factor: float) -> tuple[int, float]: ...
