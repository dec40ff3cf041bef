"""Dropping templates that say nothing new: noise, twins, and sums of others."""

import numpy as np
from numpy.typing import NDArray

from .matching import PENALTY, STIFFNESS, Matcher
from .space import Space
from .templates import Template
from .windows import TICKS, Placed

_FAINTEST = 27.0  # energy; the peaks of plain noise average to about 20
_SAME = 10.0  # energy; closer templates would trade over one spike in twenty
# Shares of a template's energy that may be left when it is:
_TWIN = 0.004
_SHIFTED_TWIN = 0.03  # centred on another lobe, and so cut off differently
_COLLISION = 0.1  # a blur of a few overlaps of two far commoner units


def pruned(space: Space, templates: list[Template]) -> list[Template]:
    """Match each template, as if it were a spike, against those kept that have more spikes."""
    templates = [t for t in templates if t.energy > _FAINTEST + t.error and _is_centred(space, t)]
    if len(templates) < 2:
        return templates
    matcher = Matcher(space, templates)
    units = matcher.units.copy()
    units[:, PENALTY] = np.inf
    for u in np.argsort([-template.firing.n_spikes for template in templates], kind="stable"):
        parts, left = _explain(matcher, units, u)
        if not (len(parts.ticks) and left < _allowance(matcher, templates[u], parts)):
            units[u] = matcher.units[u]
    return [t for t, unit in zip(templates, units, strict=True) if unit[PENALTY] < np.inf]


def _explain(matcher: Matcher, units: NDArray, u: int) -> tuple[Placed, float]:
    """The spikes that best make up template u, at ticks from its own, and the energy left."""
    overlaps, reach, met = matcher.overlaps, matcher.overlaps.reach, matcher.overlaps.met_by(u)
    start = reach // 2
    own_scores = overlaps.values[overlaps.pairs[u, met]]
    scores = np.zeros((len(met), 3 * reach), np.float32)
    scores[:, start : start + 2 * reach] = own_scores
    parts = matcher.pursue(scores, units[met], overlaps.among(met))

    # The fit takes <w, fit> + <w - fit, fit> out of <w, w>.
    scores[:, start : start + 2 * reach] += own_scores
    taken = parts.amplitudes @ matcher.space.windows.at(scores, parts.ticks, parts.owners)
    parts = parts._replace(owners=met[parts.owners])
    strain = units[parts.owners, STIFFNESS] @ (parts.amplitudes - 1) ** 2
    left = matcher.templates[u].energy - taken + strain
    return parts._replace(ticks=parts.ticks - (start + reach) * TICKS), float(left)


def _allowance(matcher: Matcher, template: Template, parts: Placed) -> float:
    others = [matcher.templates[v] for v in parts.owners]
    shift_ms = np.abs(parts.ticks).min() / TICKS / matcher.space.per_ms
    share = _TWIN + _SHIFTED_TWIN * min(2 * shift_ms, 1)
    rarest = min(other.firing.n_spikes for other in others)
    if len(others) > 1 and template.firing.n_spikes < min(20, rarest / 10):
        share += _COLLISION
    return _SAME + share * template.energy + sum(t.error for t in [template, *others])


def _is_centred(space: Space, template: Template) -> bool:
    """False for a cluster of some spike's lesser lobes, or of its echoes on distant channels."""
    sizes = np.abs(template.waveform)
    return sizes[0, space.before - 2 : space.before + 3].max() > 0.6 * sizes.max()
