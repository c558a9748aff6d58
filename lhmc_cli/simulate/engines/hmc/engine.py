"""Steps of global HMC, with their measurements, by whichever mover suits the run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lhmc_cli.model.moves.hmc import DIVERGED, MAX_STEPS, HybridMonteCarlo
from lhmc_cli.model.observables import Term, common
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import FOURIER_HMC
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate import sums
from lhmc_cli.simulate.engines import StepRecord
from lhmc_cli.simulate.engines.hmc import Mover, Outcomes, Position
from lhmc_cli.simulate.engines.hmc.stepwise import NumpyMover
from lhmc_cli.simulate.engines.recording import WHOLE_FIELD
from lhmc_cli.simulate.engines.support import HMC, recorded_field_count, without_moves
from lhmc_cli.simulate.state import State

# While a chain settles, a trajectory that is rejected with a larger dH than this is repeated with
# twice the steps, at most so many times.
_SETTLING_DH = 2.0
_MOST_DOUBLINGS = 12

# These need no field, since every trajectory yields them.
_OUTCOME_CLASSES = (common.Acceptance, common.EnergyChange, common.Energy)


class HmcEngine:
    """The engine of one chain whose step is only HMC. See ``Engine``."""

    def __init__(self, run: Run, terms: Sequence[Term]) -> None:
        """Choose the mover, and prepare the measurements that need the field."""
        HMC.require(run)
        self.records_fields = WHOLE_FIELD in terms
        self.outcome_terms = [term for term in terms if type(term.definition) in _OUTCOME_CLASSES]
        self.field_terms = [
            term for term in terms if term not in (*self.outcome_terms, WHOLE_FIELD)
        ]
        self.gauge_engine = None
        self.mover: Mover
        if not HMC.is_compiled(run):
            self.mover = NumpyMover(run)
        elif isinstance(run.theory, GaugeTheory):
            from lhmc_cli.simulate.engines.gauge import GaugeEngine
            from lhmc_cli.simulate.engines.hmc.compiled import LinkMover

            self.gauge_engine = GaugeEngine(without_moves(run), self.field_terms)
            self.mover = LinkMover(run)
        else:
            self.site_sums = sums.sums_for(run, self.field_terms)
            self.mover = _site_mover(run)

    def advance(
        self, run: Run, state: State, steps: int, threads: int = 1
    ) -> tuple[State, StepRecord]:
        """Take some steps, as ``Engine.advance`` describes."""
        position = start = Position(state.fields[0], state.generators)
        values: dict[Term, list[np.ndarray]] = {}
        accepted = []
        recorded_fields: list[np.ndarray] = []
        for batch_end, outcomes in self._batches(run, start, state.done, steps, threads):
            position = batch_end
            for term, batch_values in self._measure(run, outcomes, threads).items():
                values.setdefault(term, []).append(batch_values)
            accepted.append(outcomes.accepted)
            if self.records_fields:
                assert outcomes.fields is not None
                recorded_fields.extend(outcomes.fields.copy())

        def read_field(step: int, chain: int) -> np.ndarray:
            return run.theory.unpack(run, recorded_fields[step]).copy()

        rejected = (run.every - np.concatenate(accepted)[:, None]) * run.updates
        record = StepRecord(
            values={term: np.concatenate(batches) for term, batches in values.items()},
            rejected=rejected,
            fields=read_field if self.records_fields else None,
        )
        return State(state.done + steps, position.field[None], position.generators), record

    def _batches(
        self, run: Run, position: Position, done: int, steps: int, threads: int
    ) -> Iterator[tuple[Position, Outcomes]]:
        """Take the steps in batches whose fields fit in the cache, and yield after each."""
        hmc = run.hmc
        assert hmc
        keep_fields = self.records_fields or bool(self.field_terms)
        longest_batch = recorded_field_count(run, chains=1) if keep_fields else steps
        end = done + steps
        while done < end:
            if hmc.settling_steps and done < hmc.settling_steps:
                position, outcomes = self._settling_step(position, hmc, run.every, threads)
            else:
                position, outcomes = self.mover.take_steps(
                    position,
                    hmc,
                    steps=min(longest_batch, end - done),
                    every=run.every,
                    keep_fields=keep_fields,
                    threads=threads,
                )
            done += len(outcomes.accepted)
            yield position, outcomes

    def _settling_step(
        self, position: Position, hmc: HybridMonteCarlo, every: int, threads: int
    ) -> tuple[Position, Outcomes]:
        """Take a step in which each trajectory gets as fine an integrator as it needs."""
        assert hmc.steps
        accepted = np.zeros(1)
        outcomes = Outcomes(accepted, dH=np.zeros(1), action=np.zeros(1), fields=None)
        for _ in range(every):
            start = position
            for doublings in range(_MOST_DOUBLINGS + 1):
                finer = replace(hmc, steps=min(hmc.steps << doublings, MAX_STEPS))
                position, outcomes = self.mover.take_steps(
                    start, finer, steps=1, every=1, keep_fields=False, threads=threads
                )
                is_fine_enough = outcomes.accepted[0] or abs(outcomes.dH[0]) <= _SETTLING_DH
                if is_fine_enough or finer.steps == MAX_STEPS:
                    break
            accepted += outcomes.accepted
        return position, outcomes._replace(accepted=accepted, fields=position.field[None])

    def _measure(self, run: Run, outcomes: Outcomes, threads: int) -> dict[Term, np.ndarray]:
        """Return the values of the terms in a batch, each of shape (steps, 1)."""
        by_class = {
            common.Acceptance: outcomes.accepted / max(run.every, 1),
            common.EnergyChange: np.where(abs(outcomes.dH) < DIVERGED, outcomes.dH, DIVERGED),
            common.Energy: outcomes.action,
        }
        values = {term: by_class[type(term.definition)][:, None] for term in self.outcome_terms}
        if not self.field_terms:
            return values
        assert outcomes.fields is not None
        if self.gauge_engine:
            return values | self.gauge_engine.measure(outcomes.fields, threads)
        recorded = sums.record_from_fields(run, self.site_sums, outcomes.fields)
        return values | sums.evaluate(run, self.field_terms, recorded)


def _site_mover(run: Run) -> Mover:
    """Return the mover of a built-in field on sites. Only the one that is needed is imported."""
    if run.scheme == FOURIER_HMC:
        from lhmc_cli.simulate.engines.hmc.fourier import FourierMover

        return FourierMover(run)
    from lhmc_cli.simulate.engines.hmc.compiled import SiteMover

    return SiteMover(run)
