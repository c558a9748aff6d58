"""The RMS relative error of 2A + 1, ours and the peers' on the same series, and our coverage.

The seeds are not those of the tests, on which the estimator's constants were chosen.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from concurrent.futures import ProcessPoolExecutor  # noqa: E402

import numpy as np  # noqa: E402

from lhmc_cli.analysis import estimate  # noqa: E402
from tests.bench.peers import PEERS, pyerrors  # noqa: E402
from tests.bench.timing import table  # noqa: E402
from tests.cases import OTHERS, TWELVE, ar1  # noqa: E402

SEEDS = range(1000, 1100)
LENGTHS = (2000, 20_000, 100_000)


def trial(name, n, with_peers):
    case = (TWELVE | OTHERS)[name]
    truth, values, errors = 2 * case.A + 1, [], []
    for seed in SEEDS:
        x = case.draw(n, seed)
        found = estimate(x)
        values.append([2 * found.tau_int, *(peer(x) for peer in PEERS.values() if with_peers)])
        errors.append(2 * found.A_err)
    misses = np.array(values) - truth
    covered = f"{np.mean(np.abs(misses[:, 0]) < 2 * np.array(errors)):.0%}"
    return np.sqrt(np.mean(misses**2, axis=0)) / truth, covered, np.median(errors) / truth


def compared(name):
    rms, covered, error = trial(name, 100_000, True)
    # pyerrors and pymbar never report A < 0, which in one case happens to be the answer.
    rms[1:][rms[1:] < 1e-3] = np.nan
    return name, *rms, rms[0] / np.nanmin(rms[1:]), error, covered


def at_each_length(name):
    trials = (trial(name, n, False) for n in LENGTHS)
    return name, *(f"{rms[0]:.3f}, {covered}" for rms, covered, _ in trials)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(compared, TWELVE))
        rms = np.array([row[1:6] for row in rows])
        gains = np.exp(np.nanmean(np.log(rms / rms[:, :1]), axis=0))
        rows.append(("geometric mean over lhmc's", *gains, "", "", ""))
        rows = [["clamped" if cell != cell else cell for cell in row] for row in rows]
        header = ["case", "lhmc", *PEERS, "over best peer", "median error", "covered"]
        table("RMS error, 100 series of 100,000 points", header, rows)
        header = ["case", *(f"n = {n}" for n in LENGTHS)]
        table("RMS error and coverage", header, pool.map(at_each_length, TWELVE | OTHERS))
    series = [ar1(rho).draw(50_000, 1) for rho in (0.3, 0.9, 0.99)]
    gap = max(abs(2 * estimate(x, method="gamma").tau_int / pyerrors(x) - 1) for x in series)
    print(f"\n--method gamma differs from pyerrors by at most {gap:.1e}")
