"""The first field of a chain, and its first generators."""

import numpy as np

from lhmc_cli.simulate.jobs import Job, State


def first_state(job: Job) -> State:
    streams = [job.streams(chain) for chain in job.chains]
    run, rngs = job.run, (np.random.default_rng(own[0]) for own in streams)
    each = [run.theory.held(run, own) for own in job.origin]
    each = each or [run.theory.first_field(run, job.start, rng) for rng in rngs]
    fields = np.array(each) if len(each) > 1 else each[0][None]
    lanes = [s[1] for s in streams] if len(streams) > 1 else streams[0][1:]
    generators = np.stack([s.generate_state(4, np.uint64) for s in lanes], axis=1)
    return State(job.first, fields, generators)
