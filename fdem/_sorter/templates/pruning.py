"""Dropping templates that say nothing new: noise, twins, and sums of others."""

import numpy as np
from numpy.typing import NDArray

from ..matching.matcher import Matcher
from ..parameters import Pruning
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements
from .template import Template


def pruned(whitened: WhitenedTraces, templates: list[Template]) -> list[Template]:
    """Match each template, as if it were a spike, against those kept that have more spikes."""
    templates = [
        t for t in templates if t.energy > Pruning.faintest + t.error and _is_centred(whitened, t)
    ]
    if len(templates) < 2:
        return templates
    matcher = Matcher(whitened, templates)
    terms = matcher.terms.copy()
    terms["penalty"] = np.inf
    for u in np.argsort([-template.stats.n_spikes for template in templates], kind="stable"):
        parts, left = _explain(matcher, terms, u)
        if not (len(parts.ticks) and left < _allowance(matcher, templates[u], parts)):
            terms[u] = matcher.terms[u]
    return [templates[u] for u in np.flatnonzero(terms["penalty"] < np.inf)]


def _explain(matcher: Matcher, terms: NDArray, u: int) -> tuple[Placements, float]:
    """The spikes that best make up template u, at ticks from its own, and the energy left."""
    overlaps, reach, met = matcher.overlaps, matcher.overlaps.reach, matcher.overlaps.met_by(u)
    start = reach // 2
    own_scores = overlaps.values[overlaps.pairs[u, met]]
    scores = np.zeros((len(met), 3 * reach), np.float32)
    scores[:, start : start + 2 * reach] = own_scores
    parts = matcher.pursue(scores, terms[met], overlaps.among(met))

    # The fit takes <w, fit> + <w - fit, fit> out of <w, w>.
    scores[:, start : start + 2 * reach] += own_scores
    taken = parts.amplitudes @ matcher.whitened.windows.at(scores, parts.ticks, parts.labels)
    parts = parts._replace(labels=met[parts.labels])
    strain = terms["precision"][parts.labels] @ (parts.amplitudes - 1) ** 2
    left = matcher.templates[u].energy - taken + strain
    return parts._replace(ticks=parts.ticks - (start + reach) * TICKS), float(left)


def _allowance(matcher: Matcher, template: Template, parts: Placements) -> float:
    others = [matcher.templates[v] for v in parts.labels]
    shift_ms = np.abs(parts.ticks).min() / TICKS / matcher.whitened.per_ms
    share = Pruning.twin + Pruning.shifted_twin * min(2 * shift_ms, 1)
    return Pruning.same + share * template.energy + sum(t.error for t in [template, *others])


def _is_centred(whitened: WhitenedTraces, template: Template) -> bool:
    """False for a cluster of some spike's lesser lobes, or of its echoes on distant channels."""
    sizes = np.abs(template.waveform)
    return sizes[0, whitened.before - 2 : whitened.before + 3].max() > Pruning.centred * sizes.max()
