"""An observable, a move, a theory and a gauge group that are each declared in this file alone.

They run through the real executables, on real pipes: ``extended_tools`` puts commands on the PATH
that import this file first. The statistical tests have 6 pulls at 4.5 errors, which is a false
alarm in 25,000 seeds.
"""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from lhmc_cli.commands import TOOLS
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.exact import integrated
from lhmc_cli.model import make_run
from lhmc_cli.model.geometry import greedy_colouring
from lhmc_cli.model.groups import GROUPS, SpecialUnitary, register_group
from lhmc_cli.model.moves.base import Move, register_move
from lhmc_cli.model.observables.base import ObservableDefinition, register_observable
from lhmc_cli.model.parameters import Parameter
from lhmc_cli.model.theories import register_theory
from lhmc_cli.model.theories.sites import MASS_PARAMETERS, ScalarTheory, hopping
from lhmc_cli.simulate import simulate
from tests.helpers import tools
from tests.helpers.tools import ROOT, fails, run


class Phi6(ObservableDefinition):
    name = "phi6"
    help = "The mean sixth power of the field."
    theories = (ScalarTheory,)

    def value(self, system, term, field):
        return np.mean(field**6)


WIDTH = Parameter(
    "metropolis", ("--metropolis",), "End each step with a Metropolis sweep.", attribute="width"
)


@dataclass(frozen=True)
class Metropolis(Move):
    width: float

    name = "Metropolis sweep"
    parameters = selected_by = (WIDTH,)
    theories = (ScalarTheory,)

    def apply(self, system, field, rng):
        phi = field.ravel()
        diagonal, W = hopping(system.geometry, system.lattice)
        colour_of_site = greedy_colouring(system.geometry, system.lattice)
        for colour in range(colour_of_site.max() + 1):
            values = np.array([phi, phi + self.width * rng.uniform(-1, 1, len(phi))])
            old, new = (
                (system.m2 + diagonal) / 2 * values**2
                + system.theory.potential(values)
                - (W @ phi + system.source_values()) * values
            )
            is_accepted = rng.exponential(size=len(phi)) > new - old
            phi = np.where(is_accepted & (colour_of_site == colour), values[1], phi)
        return phi.reshape(field.shape)


COSINE = Parameter("cosine", ("--cosine",), "Add g (1 - cos phi) to the action.", attribute="g")


@dataclass(frozen=True)
class SineGordon(ScalarTheory):
    g: float

    name = "sine-Gordon"
    parameters = (*MASS_PARAMETERS, COSINE)
    selected_by = (COSINE,)

    def potential(self, phi):
        return self.g * (1 - np.cos(phi))

    def potential_derivative(self, phi):
        return self.g * np.sin(phi)


def register():
    register_observable(Phi6)
    register_move(Metropolis)
    register_theory(SineGordon)
    register_group(SpecialUnitary("matrices4", N=4))


@pytest.fixture
def extended_tools(monkeypatch):
    """Register the additions in every tool that a test starts."""
    Path("bin").mkdir()
    for tool in TOOLS:
        script = Path("bin", f"lhmc-{tool}")
        script.write_text(
            f"#!{sys.executable}\n"
            f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
            "from tests.test_extending import register; register()\n"
            f"from lhmc_cli.commands import entry; entry.{tool}()\n"
        )
        script.chmod(0o755)
    monkeypatch.setitem(
        tools.ENV, "PATH", f"{Path('bin').resolve()}{os.pathsep}{tools.ENV['PATH']}"
    )


@pytest.fixture
def extended_library(temporary_declarations):
    """Register the additions in this process, for one test."""
    register()


def assert_means(result, expected):
    """Check that each row of lhmc-acf has its expected mean, and an error that could tell."""
    means, errors = result.column("mean"), result.column("mean_err")
    assert np.all(np.abs(means - expected) < 4.5 * errors), (means, errors, expected)
    assert np.all(errors < 0.05 * np.abs(expected))


def ring_mean(function, potential, sites):
    """Return the mean of a function of one site on a ring, from the transfer matrix on a grid."""
    phi = np.linspace(-9, 9, 401)
    action = (phi[:, None] - phi) ** 2 / 2 + (potential(phi)[:, None] + potential(phi)) / 2
    density = np.diag(np.linalg.matrix_power(np.exp(-action), sites))
    return function(phi) @ density / density.sum()


@pytest.mark.usefixtures("extended_tools")
def test_a_new_observable_is_measured_and_has_no_exact_route():
    line = "lhmc-simulate -L 16 -m 1 -z 1.2 --seed 1"
    result = run(f"{line} -n 5000 -o phi6 | lhmc-acf")
    assert_means(result, ring_mean(lambda phi: phi**6, lambda phi: phi**2 / 2, 16))

    # It changes no other column, and agrees with the stored fields and with lhmc-measure.
    series = run(f"{line} -n 4 -o mag,phi6,mag+phi6 --save-every 1 --save-field f.npz")
    assert np.array_equal(series.column("mag"), run(f"{line} -n 4 -o mag").column("mag"))
    phi6 = np.mean(np.load("f.npz")["field"].reshape(4, 16) ** 6, axis=1)
    assert series.column("phi6") == pytest.approx(phi6)
    assert series.column("mag+phi6") == pytest.approx(series.column("mag") + phi6)
    assert run("lhmc-measure f.npz -o phi6").column("phi6") == pytest.approx(phi6)

    assert "The mean sixth power of the field." in run("lhmc-simulate --help").out
    fails("lhmc-exact -L 16 -m 1 -o mag2+phi6", "phi6 has no exact route")
    fails("lhmc-simulate -L 4 --spins 3 --beta 1 -o phi6", "unknown observable 'phi6'")


@pytest.mark.usefixtures("extended_tools")
@pytest.mark.long
def test_a_new_move_runs_alone_or_after_the_sweeps():
    """Reflections alone would keep the energy of the cold start, so the move must do its part."""
    line = "lhmc-simulate -L 16 -m 1 --metropolis 1.5 -o phi2 --seed 1"
    for sweeps in ("-s none", "-z 2"):
        result = run(f"{line} {sweeps} --start cold --discard 100 -n 3000 | lhmc-acf")
        assert_means(result, ring_mean(np.square, lambda phi: phi**2 / 2, 16))
        assert result.rows[0]["metropolis"] == "1.5"

    # The seed fixes the series, for any number of threads and across a checkpoint.
    whole = run(f"{line} -n 30 --chains 2 --every 2 -j 1").raw
    run(f"{line} -n 7 --chains 2 --every 2 --checkpoint c")
    assert run(f"{line} -n 30 --chains 2 --every 2 --checkpoint c -j 2").raw == whole
    changed = line.replace("1.5", "2")
    fails(f"{changed} -n 30 --chains 2 --every 2 --checkpoint c", "metropolis is 1.5 there")

    fails("echo 'L,m,metropolis\n4,1,1.5' | lhmc-exact", "the Metropolis sweep has no exact A")
    fails("lhmc-simulate -L 4 --spins 3 --beta 1 --metropolis 1", "no Metropolis sweep is known")


@pytest.mark.usefixtures("extended_tools")
def test_a_new_theory_gets_its_column_and_runs_with_the_new_move():
    """The mean of φ² in sine-Gordon is that of the transfer matrix, and its coupling is stored."""
    theory = "-L 16 -m 0.5 --cosine 1,3"
    result = run(f"lhmc-simulate {theory} --metropolis 1.5 -o phi2 -n 3000 --seed 1 | lhmc-acf")
    assert list(result.column("cosine")) == [1, 3]
    potentials = [lambda phi, g=g: phi**2 / 8 + g * (1 - np.cos(phi)) for g in (1, 3)]
    assert_means(result, [ring_mean(np.square, potential, 16) for potential in potentials])

    # Stored fields bring the coupling and the move back with them.
    run(f"lhmc-simulate {theory} --metropolis 1 --start cold -n 2 --save-field f.npz")
    continued = run("lhmc-simulate --append --save-field f.npz -n 1")
    assert [(row["cosine"], row["metropolis"]) for row in continued.rows] == [
        ("1.0", "1.0"),
        ("3.0", "1.0"),
    ]

    fails(f"lhmc-simulate {theory}", "no overrelaxation sweep is known for the theory sine-Gordon")
    fails("lhmc-exact -L 4 -m 1 --cosine 1", "sine-Gordon")
    fails("echo 'L,m,cosine,metropolis\n4,1,1,1' | lhmc-matrix", "sine-Gordon has no exact A")


@pytest.mark.usefixtures("extended_library")
def test_every_compiled_engine_refuses_what_it_does_not_support():
    from lhmc_cli.simulate.engines.edge_list import EdgeListEngine
    from lhmc_cli.simulate.engines.gauge import GaugeEngine
    from lhmc_cli.simulate.engines.stencil import StencilEngine

    for unsupported in (
        make_run(L=4, m=1, cosine=1, metropolis=1),
        make_run(L=4, m=1, metropolis=1),
        make_run(L="2x2", gauge="matrices4", beta=1),
    ):
        for engine, arguments in [(StencilEngine, [1]), (EdgeListEngine, [1]), (GaugeEngine, [])]:
            with pytest.raises(Refused, match="does not support the run"):
                engine(unsupported, *arguments, ())
        with pytest.raises(Refused, match="exact A"):
            integrated(unsupported)


@pytest.mark.usefixtures("extended_library")
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"scheme": "lex"}, "no overrelaxation sweep is known"),
        ({"clusters": True}, "no cluster update is known"),
        ({"zeta": 1.5}, "no zeta"),
        ({"lam": 1}, "has no parameter lambda"),
        ({"cosine": "strong"}, "cosine must be a number"),
    ],
)
def test_no_option_of_another_theory_or_move_is_ignored(arguments, words):
    with pytest.raises(LhmcError, match=words):
        make_run(**{"L": 4, "m": 1, "cosine": 1, "metropolis": 1} | arguments)


@pytest.mark.usefixtures("extended_library")
@pytest.mark.parametrize(
    ("spoil", "words"),
    [(np.ravel, r"returned the shape \(4,\)"), (lambda field: field * np.nan, "not finite")],
)
def test_a_move_must_return_a_field(monkeypatch, spoil, words):
    monkeypatch.setattr(Metropolis, "apply", lambda self, system, field, rng: spoil(field))
    with pytest.raises(LhmcError, match=words):
        simulate(make_run(L="2x2", m=1, metropolis=1), n=1, seed=1)


@pytest.mark.usefixtures("extended_library")
def test_only_compiled_sweeps_record_their_acceptance():
    after_sweeps = make_run(L=4, m2=-1, lam=1, metropolis=1)
    accepted = simulate(after_sweeps, "accept", n=20, seed=1)["accept"]
    assert 0.9 < accepted.mean() <= 1
    with pytest.raises(Refused, match="only compiled sweeps record accept"):
        simulate(make_run(L=4, m=1, scheme="none", metropolis=1), "accept", n=1, seed=1)


@pytest.mark.usefixtures("extended_library")
def test_a_new_group_is_swept_in_numpy():
    reflections = make_run(L="2x3", gauge="matrices4", beta=8, zeta=2)
    series = simulate(reflections, "energy,polyakov", n=3, seed=1, start="hot")
    assert np.ptp(series["energy"]) < 1e-10 < np.ptp(series["polyakov"])


@pytest.mark.long
@pytest.mark.usefixtures("extended_library")
def test_a_new_group_has_the_plaquette_of_one_matrix():
    """The mean plaquette of SU(4) in d = 2 is an integral over a single matrix.

    The plaquettes are independent there, up to a term of the order of their mean to the power V.
    """
    group, beta = GROUPS["matrices4"], 6
    noise = np.random.default_rng(1).standard_normal((400_000, group.packed_size))
    traces = 1 - group.plaquette_action(group.unpack(group.project(noise)))
    expected = np.average(traces, weights=np.exp(beta * traces))
    heatbath = make_run(L="3x3", gauge="matrices4", beta=beta, zeta=1)
    series = simulate(heatbath, "plaquette", n=150, discard=10, seed=1, start="hot")["plaquette"]
    assert abs(series.mean() - expected) < 4.5 * series.std() * (2 / series.size) ** 0.5
