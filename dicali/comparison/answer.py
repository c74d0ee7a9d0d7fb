"""A comparison's answer in words: what to use, what the test set says of it, and what it costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dicali.comparison.choices import Candidate, Choices
from dicali.comparison.intervals import LEVEL, N_STRETCHES, Interval, relative_difference
from dicali.comparison.methods import CALIBRATED, METHODS, Protocol
from dicali.comparison.trials import NOT_FITTED, Row
from dicali.core.discrepancy.scores import total_error
from dicali.report.tables import number

_DISTANCES = {"ksd": "KSD", "wasserstein": "2-WD²", "mmd": "MMD"}
_RAW = Candidate("raw")
#: Corrections that need no dicali, and that the five rows should have to beat.
_SIMPLE_RIVALS = ("mean_shift", "validation_bias")


@dataclass
class Answer:
    """Judges the choices by the test labels, and changes none of them.

    Attributes:
        rows: Those of one channel, or of all, whose relative errors are then averaged.
    """

    rows: list[Row]
    choices: Choices
    protocol: Protocol

    @cached_property
    def changes(self) -> dict[str, Interval]:
        """By name in words, each row's change in MSE + 2-WD² from the first, which is raw."""
        return {
            _heading(candidate): self._difference(candidate, self._baseline)
            for candidate in self.choices.rows
        }

    @property
    def table(self) -> pd.DataFrame:
        """The five rows. With several channels, whose units differ, it has no MSE or 2-WD²."""
        lines = []
        for candidate in self.choices.rows:
            rows = self._rows_of(candidate)
            line = {"method": _heading(candidate)}
            if len(self._channels) == 1:
                for score in ("mse", "w2sq"):
                    line[score] = number(pd.Series([row[score] for row in rows]).mean())
            change = self.changes[line["method"]]
            is_baseline = candidate == self._baseline
            line["change"] = "" if is_baseline else _percent(change.estimate)
            line[f"{LEVEL:.0%} interval"] = "" if is_baseline else _span(change)
            line["verdict"] = "" if is_baseline else _verdict(change)
            line["cost"] = self._cost(candidate)
            lines.append(line)
        return pd.DataFrame(lines)

    @property
    def sentences(self) -> list[str]:
        """The recommendation, and then the hybrid against calibration."""
        if not self.choices.rows:
            return ["No method has a score: every training diverged or failed."]
        return list(filter(None, [self._recommendation(), self._hybrid_or_calibration()]))

    @property
    def caveats(self) -> list[str]:
        return [*self._on_simple_rivals(), *self._on_the_hybrid(), *self._on_failures()]

    @property
    def _baseline(self) -> Candidate:
        return self.choices.rows[0]

    @cached_property
    def _channels(self) -> list[str | None]:
        return list(dict.fromkeys(row.get("channel") for row in self.rows))

    def _rows_of(self, candidate: Candidate) -> list[Row]:
        return [row for row in self.rows if (row["method"], row["weight"]) == candidate]

    def _errors(self, candidate: Candidate) -> NDArray:
        """As ``relative_difference`` takes them."""
        seeds = self.protocol.seeds
        errors = np.full((len(self._channels), len(seeds), 1 + N_STRETCHES), np.nan)
        for row in self._rows_of(candidate):
            if "left_out" in row:
                channel = self._channels.index(row.get("channel"))
                errors[channel, seeds.index(row["seed"])] = [total_error(row), *row["left_out"]]
        return errors

    def _difference(self, first: Candidate, second: Candidate) -> Interval:
        return relative_difference(
            self._errors(first), self._errors(second), self._errors(self._baseline)
        )

    def _recommendation(self) -> str:
        """The first sentence: what was chosen, and whether the test set bears that out."""
        chosen = self.choices.recommended
        if chosen is None or len(self.choices.rows) == 1:
            return "Too few methods have a score for one to be recommended over another."
        if chosen == self._baseline:
            return self._on_keeping_the_baseline()
        words = METHODS[chosen.method].words
        change = self._difference(chosen, self._baseline)
        baseline = METHODS[self._baseline.method].words
        if change.high < 0:
            return (
                f"Use {words}, which was chosen with no test label and has a test error "
                f"{_size(change)} below that of {baseline} {_sizes(change)}."
            )
        if change.low > 0:
            return (
                f"With no test label the choice is {words}, but its test error is {_size(change)} "
                f"above that of {baseline} {_sizes(change)}, so do not use it until you know that "
                "the reference describes the test period."
            )
        return (
            f"With no test label the choice is {words}, but the test set shows no clear difference "
            f"from {baseline} ({_percent(change.estimate)}, {LEVEL:.0%} interval {_span(change)})."
        )

    def _on_keeping_the_baseline(self) -> str:
        """The first sentence, where no method promised enough."""
        baseline = self._baseline
        words = "the raw predictions" if baseline == _RAW else METHODS[baseline.method].words
        winners = [
            METHODS[candidate.method].words
            for candidate in self.choices.rows
            if self._difference(candidate, baseline).high < 0
        ]
        if not winners:
            return (
                f"Keep {words}: no method promised a gain, or showed a clear one on the test set."
            )
        return (
            f"With no test label the choice is to keep {words}, although {' and '.join(winners)} "
            "did clearly better on the test set."
        )

    def _hybrid_or_calibration(self) -> str:
        """The second sentence, or nothing if either side has no score."""
        hybrid = self.choices.hybrid
        calibration = self.choices.calibration
        if hybrid is None or calibration is None:
            return ""
        words = METHODS[calibration.method].words
        gap = self._difference(hybrid, calibration)
        baseline = METHODS[self._baseline.method].words
        if not gap.is_clear:
            return (
                f"Between the hybrid loss and {words} there is no clear difference "
                f"(hybrid minus calibration: {_percent(gap.estimate)}, interval {_span(gap)})."
            )
        margin = f"by {_size(gap)} of the error of {baseline} {_sizes(gap)}"
        if gap.high < 0:
            return f"The hybrid loss beat {words} {margin}."
        return f"{_capitalised(words)} beat the hybrid loss {margin}."

    def _cost(self, candidate: Candidate) -> str:
        """For one seed. A hybrid's counts all the trainings that it was chosen from."""
        rows = self._rows_of(candidate)
        if candidate.weight is None:
            seconds = pd.Series([row["seconds"] for row in rows]).mean()
            return f"1 training, {_duration(seconds)}"
        seconds_by_regime: dict[tuple, list[float]] = {}
        for row in self.rows:
            is_alike = row["method"].endswith(CALIBRATED) == candidate.method.endswith(CALIBRATED)
            if row["weight"] and is_alike:
                regime = Candidate(row["method"], row["weight"]).regime
                seconds_by_regime.setdefault(regime, []).append(row["seconds"])
        means = [pd.Series(by_seed).mean() for by_seed in seconds_by_regime.values()]
        seconds = np.nansum(means)
        count = len(seconds_by_regime)
        return f"{count} training{'s' if count > 1 else ''}, {_duration(seconds)}"

    def _on_simple_rivals(self) -> list[str]:
        """Which of the simplest corrections did clearly better than the recommended method."""
        chosen = self.choices.recommended
        notes = []
        for name in _SIMPLE_RIVALS:
            rival = self.choices.by_method.get(name)
            if chosen is None or rival is None or rival in self.choices.rows:
                continue
            if self._difference(rival, chosen).high < 0:
                change = self._difference(rival, self._baseline)
                notes.append(
                    f"A simpler method, {METHODS[name].words}, did clearly better than that choice "
                    f"on this test set. It changed the error by {_percent(change.estimate)} "
                    f"({LEVEL:.0%} interval {_span(change)})."
                )
        return notes

    def _on_the_hybrid(self) -> list[str]:
        """Which hybrid is shown, and whether its weight is in doubt."""
        hybrid = next((candidate for candidate in self.choices.rows if candidate.weight), None)
        if hybrid is None:
            return []
        method = METHODS[hybrid.method]
        inputs = "unlabelled test inputs" if method.unlabelled else "the training batches"
        distance = _DISTANCES.get(str(method.discrepancy), method.discrepancy)
        notes = [f"The hybrid loss takes the {distance} on {inputs}, at weight {hybrid.weight:g}."]
        weights = sorted(self.protocol.hybrid_weights)
        if len(weights) > 1 and hybrid.weight in (weights[0], weights[-1]):
            end = "lowest" if hybrid.weight == weights[0] else "highest"
            beyond = "lower" if end == "lowest" else "higher"
            notes[0] += (
                f" That is the {end} weight, at an end of the range that was tried, so a {beyond} "
                "one may do better: widen hybrid_weights."
            )
        criteria = self.choices.criteria
        if criteria[hybrid] >= criteria.get(_RAW, np.inf):
            notes.append("No weight beats raw by the rule that chooses weights.")
        return notes

    def _on_failures(self) -> list[str]:
        """A sentence for each cause of trainings that have no score."""
        failed = dict.fromkeys(
            (Candidate(row["method"], row["weight"]).regime, row["seed"], row["failure"])
            for row in self.rows
            if row["failure"] not in (None, NOT_FITTED)
        )
        by_cause: dict[str, list[str]] = {}
        for regime, seed, cause in failed:
            setting = f" at {regime.setting}" if regime.setting else ""
            by_cause.setdefault(cause, []).append(f"{regime.method}{setting} with seed {seed}")
        return [
            f"{len(runs)} run(s) {cause}. They have no score, and their seeds are left out of "
            f"their methods' differences: {', '.join(runs[:6])}{', …' if len(runs) > 6 else '.'}"
            for cause, runs in by_cause.items()
        ]


def _heading(candidate: Candidate) -> str:
    return _capitalised(METHODS[candidate.method].words)


def _capitalised(words: str) -> str:
    return words[0].upper() + words[1:]


def _percent(share: float) -> str:
    if np.isnan(share):
        return "–"
    digits = 1 if abs(share) < 0.095 else 0
    text = f"{share:+.{digits}%}" if abs(share) < 1000 else f"{100 * share:+.0e}%"
    return text.replace("-", "−")


def _span(interval: Interval) -> str:
    return f"{_percent(interval.low)} to {_percent(interval.high)}"


def _size(change: Interval) -> str:
    return _percent(abs(change.estimate)).lstrip("+")


def _sizes(change: Interval) -> str:
    """The interval of a clear change, without its sign."""
    ends = sorted([abs(change.low), abs(change.high)])
    return f"({LEVEL:.0%} interval {' to '.join(_percent(end).lstrip('+') for end in ends)})"


def _verdict(change: Interval) -> str:
    if not change.is_clear:
        return "no clear difference"
    return "better" if change.high < 0 else "worse"


def _duration(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:.1f} h"
    if seconds >= 120:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
