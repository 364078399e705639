"""Find the cause of some evidence: the fewest sensors which, once hidden, leave the others normal.

A broken relation has two sides, and hiding either would do. So the sensors that stay visible must
also have gone on as usual at the onset. That tells a motor that drew more current from a load that
never changed.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.types import Array
from sensorgraph.evidence.explanation import Explanation, Suspect, blaming
from sensorgraph.evidence.onset import DEGREES_OF_FREEDOM, movement, surprise_of_jumps
from sensorgraph.evidence.statistics import LEAST_ROWS, WIDE_CLIP, bounded_z
from sensorgraph.evidence.view import View
from sensorgraph.signals.rows import Quality, Rows

LEAST_CANDIDATES, MOST_CANDIDATES = 3, 6  # sensors, of which every subset is tried
WITNESSES = 14  # sensors, whose residuals judge a subset
SAMPLE_ROWS, EARLIER_ROWS = 24, 8
SUSPICIOUS = 2.0  # as a misfit, or as a movement that makes a sensor part of the cause
LEAST_ODDS = 0.01  # against the best explanation, for the sensors of another to be named too

# The cost of a subset, in log-likelihood. The weights are close to those of a conditional logit
# that was fitted on faults planted in eight real machines.
COST_OF_A_CAUSE = 4.5
MISFIT_WEIGHT = 1.5  # of each visible sensor that is still off
JUMP_WEIGHT = 2.0  # of the visible sensors' jump at the onset
LARGEST_MISFIT_WEIGHT = 3.0  # for hiding the sensor that is furthest off
TRIGGER_BONUS = 1.0  # for hiding the one whose evidence passed its threshold
LEADER_BONUS = 3.5  # for hiding one that led a burst, or an off one that the trigger lags behind


@dataclass(frozen=True)
class _Sample:
    """Some rows from before and after an onset, to be judged with different sensors hidden."""

    view: View
    rows: Rows
    during: int  # how many of them, the first, are from after the onset
    known: Array
    usual: Array  # [columns] the size of a healthy mean z over such a period

    @classmethod
    def around(cls, onset: int, view: View, rows: Rows, known: Array) -> "_Sample":
        during = thinned(np.arange(onset, len(rows)), SAMPLE_ROWS)
        length = max(len(rows) - onset, 2 * EARLIER_ROWS)
        earlier = np.arange(max(onset - length, 0), onset if onset >= LEAST_ROWS else 0)
        chosen = np.concatenate([during, thinned(earlier, EARLIER_ROWS)])
        usual = view.scales.usual_over(int(rows.clock[-1] - rows.clock[onset]))
        return cls(view, rows.take(chosen), len(during), known, usual)

    def misfit(self, masks: Array, columns: Array) -> Array:
        """Return how far some columns' mean z has moved, in usual sizes, as [masks, columns]."""
        count = len(self.rows)
        tiled = self.rows.take(np.tile(np.arange(count), len(masks)))
        residuals = self.view.residuals(tiled, (masks | self.known).repeat(count, axis=0), columns)
        shape = (len(masks), count, len(columns))
        z = np.nan_to_num(bounded_z(residuals, self.view.spread[columns])).reshape(shape)
        # A large fault shows in every row, and a few outliers must not pass for one.
        bound = WIDE_CLIP + 2 * np.median(np.abs(z[:, : self.during]), axis=1, keepdims=True)
        z = z.clip(-bound, bound)
        change = z[:, : self.during].mean(1)
        if count > self.during:
            change -= z[:, self.during :].mean(1)
        # What a hidden source would have explained changes slowly, and does not average out.
        unexplained = np.nan_to_num(residuals.hidden_std / residuals.std).reshape(shape).mean(1)
        variance = self.usual[columns] ** 2 + 1 / self.during + unexplained**2
        return np.asarray(np.abs(change) / np.sqrt(variance))

    def faulty_leaders(self, follower: int) -> Array:
        """List the columns that one lags behind, and that are off without it too."""
        leaders = self.view.leaders[follower]
        leaders = np.unique(leaders[leaders >= 0])
        if not len(leaders):
            return leaders
        hidden = self.known | self.view.same_sensor[follower]
        z = self.view.residuals(self.rows.take(slice(self.during)), hidden, leaders).z
        return np.asarray(leaders[np.abs(np.nan_to_num(z).mean(0)) > self.usual[leaders]])


def explain(view: View, rows: Rows, onset: int, trigger: int, known: Array) -> Explanation:
    """Explain the evidence against one column.

    Args:
        view: That in which the evidence showed.
        rows: Those with the evidence, after some that came before it.
        onset: The first row with the evidence.
        trigger: The column.
        known: [columns] those that are hidden already.
    """
    sample = _Sample.around(onset, view, rows, known)
    standard = (rows.values - view.mean) / view.spread
    moved = movement(standard, onset)
    misfit = sample.misfit(np.zeros((1, len(known)), bool), np.arange(len(known)))[0]
    candidates, followers, witnesses = _suspects(sample, trigger, misfit, moved)

    subsets = np.array(list(product([False, True], repeat=len(candidates))))[1:]
    masks = subsets @ view.same_sensor[candidates] | view.same_sensor[followers].any(0)
    is_visible = ~masks[:, witnesses]
    left_over = np.log1p(sample.misfit(masks, witnesses) ** 2 / DEGREES_OF_FREEDOM)
    costs = COST_OF_A_CAUSE * subsets.sum(1)
    costs += MISFIT_WEIGHT * (left_over * is_visible).sum(1)
    costs += JUMP_WEIGHT * surprise_of_jumps(standard[:, witnesses], onset, is_visible)
    costs -= LARGEST_MISFIT_WEIGHT * np.log1p((subsets * misfit[candidates]).max(1))
    costs -= TRIGGER_BONUS * subsets[:, 0]
    is_leader = np.isin(candidates, sample.faulty_leaders(trigger))
    costs -= LEADER_BONUS * (subsets @ (is_leader | _led_a_burst(rows, onset)[candidates]))
    if misfit[candidates].max() < SUSPICIOUS:  # no mean has moved, as when it is the noise that has
        costs[~subsets[:, 0]] = costs[subsets[:, 0]].min() + COST_OF_A_CAUSE / 2
    best = int(costs.argmin())

    causes = np.concatenate([candidates[subsets[best]], followers])
    support = np.array([misfit[causes], moved[causes]])
    explanation = blaming(view, rows.take(slice(onset, None)), causes, known, support)
    lead, *others = explanation.suspects
    odds = np.exp(costs[best] - costs) * ~masks[:, lead.column]
    for column, is_in in zip(candidates.tolist(), subsets.T):
        if not is_in[best] and odds[is_in].max() > LEAST_ODDS:
            weight = float(odds[is_in].max()) * lead.weight
            others.append(Suspect(int(view.owners[column]), column, weight, lead.since, False))
    others.sort(key=lambda suspect: -suspect.weight)
    # A faulty sensor that jumped at the same moment, as when it recovers, accounts for it too.
    follows = explanation.follows | set(view.owners[known & (moved > SUSPICIOUS)].tolist())
    return replace(explanation, suspects=[lead, *others], follows=follows)


def _led_a_burst(rows: Rows, onset: int) -> Array:
    """Return a mask of the main columns of the first burst since the onset, if there was one.

    The detector has seen every row, and each sensor's own past.
    """
    dragged = rows.has(Quality.DRAGGED)[onset:]
    return np.asarray(~dragged[dragged.any(1).argmax()] & dragged.any())


def _suspects(
    sample: _Sample, trigger: int, misfit: Array, moved: Array
) -> tuple[Array, Array, Array]:
    """Choose the columns that play a part, one for each sensor.

    Returns:
        The candidates, the trigger first. The followers, which have clearly moved when there were
        too many to try, and are hidden in any case. And the witnesses.
    """
    view = sample.view
    is_neighbour = view.neighbours(trigger) & ~sample.known
    may_be_blamed = (
        (is_neighbour | (misfit > SUSPICIOUS)) & np.isfinite(sample.usual) & ~sample.known
    )
    suspicion = np.where(may_be_blamed, np.fmax(misfit, SUSPICIOUS * moved), 0)
    suspicion[trigger] = np.inf
    is_suspicious = suspicion > SUSPICIOUS
    ranked = view.first_of_each_sensor(np.argsort(-suspicion, kind="stable"))

    count = np.clip(is_suspicious[ranked].sum(), LEAST_CANDIDATES, MOST_CANDIDATES)
    candidates = ranked[suspicion[ranked] > 0][:count]
    is_follower = (is_suspicious & (moved > SUSPICIOUS))[ranked] & ~np.isin(ranked, candidates)
    is_witness = (is_neighbour | is_suspicious)[ranked] & ~is_follower
    return candidates, ranked[is_follower], ranked[is_witness][:WITNESSES]
