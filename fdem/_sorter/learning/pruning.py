"""Dropping templates that say nothing new: noise, twins, and sums of others."""

import numpy as np
from numpy.typing import NDArray

from ..core.trajectory import Trajectory
from ..matching.matcher import Matcher
from ..parameters import Pruning
from ..preprocessing.whitened import WhitenedTraces
from ..preprocessing.windows import TICKS, Placements
from ..templates.bank import TemplateBank
from ..templates.template import Template


def pruned(
    whitened: WhitenedTraces, trajectory: Trajectory, templates: list[Template]
) -> list[Template]:
    """Match each template, as if it were a spike, against those kept that have more spikes."""
    if len(templates) < 2:
        return templates
    bank = TemplateBank(whitened, templates, trajectory.knots, trajectory.probe)
    order = np.argsort([-template.stats.n_spikes for template in templates], kind="stable")
    places, is_kept = np.argsort(order), np.ones(len(bank), bool)
    for knot in np.unique(bank.usual_knots):
        matcher = Matcher(bank.at_knots(knot))
        for u in order[bank.usual_knots[order] == knot]:
            terms = matcher.terms.copy()
            terms["penalty"][~is_kept | (places >= places[u])] = np.inf
            parts, left, strain = explain(matcher, terms, u)
            is_kept[u] = not len(parts.ticks) or left + strain >= allowance(matcher, u, parts)
    return [templates[u] for u in np.flatnonzero(is_kept)]


def explain(matcher: Matcher, terms: NDArray, u: int) -> tuple[Placements, float, float]:
    """The spikes that best make up template u, at ticks from its own; the energy that they leave;
    and the squared sd by which their amplitudes are unusual.
    """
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
    left = matcher.bank.templates[u].energy - taken
    return parts._replace(ticks=parts.ticks - (start + reach) * TICKS), float(left), float(strain)


def allowance(matcher: Matcher, u: int, parts: Placements) -> float:
    """The energy that these parts may leave of template u, and still replace it."""
    template, *others = (matcher.bank.templates[v] for v in (u, *parts.labels))
    shift_ms = np.abs(parts.ticks).min() / TICKS / matcher.whitened.per_ms
    share = Pruning.twin + Pruning.shifted_twin * min(2 * shift_ms, 1)
    return Pruning.same + share * template.energy + sum(t.error for t in [template, *others])


def is_distinct(template: Template) -> bool:
    """From a mean of the peaks of noise."""
    return template.energy > Pruning.faintest + template.error


def is_centred(whitened: WhitenedTraces, template: Template) -> bool:
    """False for a cluster of some spike's lesser lobes, or of its echoes on distant channels."""
    sizes = np.abs(template.waveform)
    return sizes[0, whitened.before - 2 : whitened.before + 3].max() > Pruning.centred * sizes.max()
