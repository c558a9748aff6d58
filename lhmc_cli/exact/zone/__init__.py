"""L = inf for observables spread over all momenta: integrals over the Brillouin zone."""
