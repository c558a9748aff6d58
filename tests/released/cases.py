"""List the seeded commands whose output is pinned, and write the input files that they need.

A seed must keep its series in every later release. Many sizes in the code decide which noise goes
to which site, so the cases lie on both sides of each such size. A case's name is also the name of
its recorded output in ``series/``.
"""

from pathlib import Path

import numpy as np

FREE = "-m 0.5 -o mag,energy"
QUARTIC = "--m2 -0.5 --lambda 0.6 -o mag,energy,accept"
SPINS = "--beta 0.9 -o mag,energy"
LINKS = "-o plaquette,polyakov"
ALL_SCHEMES = "lex,even-odd,random-lex,random,local-lex:2,symmetric,colour"
LINK_SCHEMES = "lex,even-odd,parity-first"
BOTH_HMC = "-s hmc,fourier-hmc"

USER_CODE = """\
def top(field): return field.max()
def jiggle(field, rng): return 0.5 * field + rng.normal(size=field.shape)
"""

QUICK = {
    # The free field on a torus. Noise is drawn 512 sites at a time, so rows end before and after.
    "free-line": f"{FREE} -L 6,510,514,1030 -s {ALL_SCHEMES}",
    "free-plane": f"{FREE} -L 6x10,24x24,4x520 -s {ALL_SCHEMES}",
    "free-space": f"{FREE} -L 4x6x10,4x4x4x4 -s {ALL_SCHEMES}",
    "free-order": f"{FREE} -L 4x5 --order order.txt",
    "free-cold": f"{FREE} -L 6x6 --start cold --discard 2 --every 3 -z 2x2/1,c-stag,exp",
    "free-hot": f"{FREE} -L 6x6 --start hot",
    "free-best": "-m 0.5 -L 8 -z best",
    "free-source": f"{FREE} -L 6x6 --source 0.3 -s lex,random-lex",
    "free-observables": "-m 0.5 -L 4x6 -o stag,mag2,stag2,phi2,mag4,abs-mag,phi4,site:7,"
    "mode:1/2,corr:1/0,slices,mag2+stag2",
    "own-move": f"{FREE},mine.py:top -L 4x6 --move mine.py:jiggle -s lex,none --every 2",
    # From 16 chains on, a torus of up to 4096 sites puts eight chains in one vector.
    "free-15-chains": "-m 0.5 -o mag -L 8 --chains 15",
    "free-17-chains": "-m 0.5 -o mag -L 8 --chains 17 -s lex,even-odd,random,local-lex:2",
    "free-lanes-by-volume": "-m 0.5 -o mag -L 4096,4097 --chains 16",
    "free-lanes-random-lex": "-m 0.5 -o mag -L 32x8,43x6,4x15,4x16 -s random-lex --chains 16",
    # Any other field does so from 8 chains on: a grid of up to 256 sites, a line, or a graph.
    "box-7-chains": "-m 0.5 -o mag -L 4x4 --boundary open --chains 7",
    "box-lanes-by-volume": "-m 0.5 -o mag -L 16x16,6x43 --boundary open --chains 9",
    "box-lanes-on-a-line": "-m 0.5 -o mag -L 300 --boundary fixed -s lex,even-odd --chains 8",
    "graph-lanes": "-m 0.5 -o mag --graph ring300.txt --chains 8",
    # One chain is shared among threads from 2^17 sites on.
    "free-threads": f"{FREE} -L 362x362,256x512,32x64x64 -s lex,even-odd -j 2",
    "box": f"{FREE} -L 7x9,24x24 --boundary open,fixed -s lex,even-odd,random,symmetric,colour",
    "graph": f"{FREE} --graph ring300.txt -s lex,random,symmetric,colour",
    "graph-weighted": f"{FREE} --graph weighted.txt --start hot",
    "free-clusters": f"{FREE} -L 6x6 --clusters",
    "free-wolff": f"{FREE} -L 6x6 --wolff",
    "quartic": f"{QUARTIC} -L 6x10,24x24 -s {ALL_SCHEMES} --start hot",
    "quartic-deep": "--m2 -8,-1 --lambda 0.01,1 -o mag,energy -L 6x6 --start cold",
    # The first of these couplings just needs the slower of two maps, and the second just not.
    "quartic-maps": "--m2 -2 --lambda 0.1,0.25,8 -o mag,energy -L 6x6 --start hot",
    "quartic-warm": f"{QUARTIC} -L 6x6",
    "quartic-box": f"{QUARTIC} -L 5x7 --boundary open --source 0.2 --start hot",
    "quartic-graph": f"{QUARTIC} --graph weighted.txt --start hot",
    "quartic-lanes": f"{QUARTIC} -L 4x4 --chains 9 --start hot",
    "quartic-clusters": f"{QUARTIC} -L 8x8 --clusters",
    "spins": f"{SPINS} --spins 2,3,4,9 -L 6x10,24x24 -s lex,even-odd --start hot",
    "spins-warm": f"{SPINS} --spins 3 -L 6x6 --source 0.1",
    "spins-graph": f"{SPINS} --spins 3 --graph weighted.txt --start hot",
    "spins-clusters": f"{SPINS} --spins 3 -L 8x8 --clusters --start hot",
    "spins-wolff": f"{SPINS} --spins 3 -L 16x16 --wolff --start hot",
    # Links lie in packs of eight along a diagonal, so the shortest extent is below and above 8.
    "u1": f"{LINKS} --gauge u1 --beta 1 -L 4x6,10x12,4x4x6 -s {LINK_SCHEMES} --start hot",
    "su2": f"{LINKS} --gauge su2 --beta 2 -L 4x6,10x12,4x4x6 -s {LINK_SCHEMES} --start hot",
    "su3": f"{LINKS} --gauge su3 --beta 5 -L 10x12,4x4x4x2 -s {LINK_SCHEMES} --start hot",
    "su3-odd": f"{LINKS} --gauge su3 --beta 5 -L 3x5x4 -z 1,1.5 --start cold",
    "free-gauge": f"-o plaquette,flow:0.2 --gauge free -L 4x6,4x4x6 -s {LINK_SCHEMES}",
    "u1-warm": "--gauge u1 --beta 1 -L 4x4 -o plaquette,charge:0",
    "gauge-observables": "--gauge su3 --beta 5 -L 4x3x2x4 --start hot "
    "-o energy,accept,abs-polyakov,wilson:2/3,flow:0.3,charge:0.3",
    "su4": f"{LINKS} --gauge su4 --beta 10 -L 10x12,4x4x4x2 -s {LINK_SCHEMES} --start hot",
    "gauge-smeared": "--gauge su3 --beta 5 -L 4x3x2x3 --start hot "
    "-o wilson:1:2/2/0:3:3,glueball:2,torelon:2,polyakov-corr:1,im-polyakov",
    "snake": f"{FREE} -L 5x6,3x4x5 -s snake",
    # HMC draws its noise in tiles of 4096 numbers or more, so there are fields of one tile and two.
    "hmc-free": f"{FREE},dH -L 5x7,8x8,88x88,91x91 {BOTH_HMC}",
    "hmc-given-steps": f"{FREE},dH -L 6x6 {BOTH_HMC} --trajectory 3 --steps 7 --every 2",
    "hmc-best": "-m 0.5 -L 8 -s hmc --trajectory best",
    "hmc-box": f"{FREE} -L 5x7 -s hmc --boundary open,fixed --source 0.3 --start cold",
    "hmc-graph": f"{FREE} --graph weighted.txt -s hmc --start hot",
    "hmc-quartic": f"{QUARTIC},dH -L 6x6 {BOTH_HMC}",
    "hmc-clusters": f"{QUARTIC} -L 8x8 -s hmc --clusters --start hot",
    "hmc-spins": f"{SPINS},dH --spins 3 -L 6x6 -s hmc",
    "hmc-u1": f"{LINKS},dH --gauge u1 --beta 1 -L 4x6 -s hmc --start hot",
    "free-spacing": f"{FREE} -L 8x8 -z 0.3 --every best",
    # The noise of a run that goes on from a stored field also depends on that field.
    "from-npz": "--start formats/4/fields.npz --chains 2 -o mag,energy",
    "from-nersc": f"--start formats/4/su3.00000010.nersc --beta 5.7 {LINKS}",
}

LONG = {
    # These are small, but each compiles kernels that no quick test needs.
    "quartic-wolff": f"{QUARTIC} -L 16x16 --wolff --start hot",
    "spins-schemes": f"{SPINS} --spins 3 -L 6x6 -s {ALL_SCHEMES} -z 1.5 --start hot",
    # The rest are large, or have long pilot runs.
    "free-lanes-long-line": "-m 0.5 -o mag -L 2097152,2097153 --boundary open --chains 8",
    "free-local-lex-packs": f"{FREE} -L 4x6,4x8,1024x2048,1024x2050 -s local-lex:2",
    "box-threads": f"{FREE} -L 254x256,256x256 --boundary open -s even-odd -j 2",
    "quartic-threads": f"{QUARTIC} -L 254x256,256x256 -s even-odd --start hot -j 2",
    "spins-threads": f"{SPINS} --spins 3 -L 254x256,256x256 -s even-odd --start hot -j 2",
    # A graph starts from a sparse factor if one fits, and otherwise from a burn-in.
    "graph-dense-spectrum": f"{FREE} --graph ring500.txt",
    "graph-sparse-spectrum": f"{FREE} --graph ring501.txt",
    "graph-factored": f"{FREE} --graph random4000.txt",
    "graph-burnt-in": f"{FREE} --graph random4001.txt",
    # The pilot runs of a large lattice are made on a smaller one.
    "quartic-pilots": "--m2 -0.7 --lambda 0.6 -o mag,energy -L 128x128,130x130 -s random",
    "u1-pilots": f"{LINKS} --gauge u1 --beta 1.01 -L 8x8x8x8,8x8x8x10",
    "su2-warm": f"{LINKS} --gauge su2 --beta 2 -L 4x4",
    "su3-warm": f"{LINKS} --gauge su3 --beta 5 -L 4x4",
    "su2-large": f"{LINKS} --gauge su2 --beta 2 -L 192x192,16x16x16x8 --start hot -j 2",
    # These have narrow packs, and many chunks of noise in each task.
    "su2-narrow": f"{LINKS} --gauge su2 --beta 2 -L 16x16x16x4,10x10x10x10,4x40x40,20x200 "
    f"-s {LINK_SCHEMES} --start hot -j 2",
    "su3-narrow": f"{LINKS} --gauge su3 --beta 5 -L 12x12x12x4,12x12x12x12,12x12x12x6 --start hot",
    "quartic-best": "--m2 0.5 --lambda 0.6 -L 8x8 -z best",
    "quartic-best-clusters": "--m2 -0.5 --lambda 0.6 -L 64x64,66x66 -z best --clusters",
    "spins-best": "--spins 3 --beta 0.9 -L 8x8 -z best",
    "u1-best": "--gauge u1 --beta 1 -L 6x6 -z best",
    "su7-warm": f"{LINKS} --gauge su7 --beta 40 -L 4x4",
    "su4-pilots": f"{LINKS} --gauge su4 --beta 20 -L 12x12x12,12x12x14",
    "hmc-su4": f"{LINKS},dH --gauge su4 --beta 10 -L 4x6 -s hmc --start hot",
    "hmc-su2": f"{LINKS},dH --gauge su2 --beta 2 -L 4x4x6 -s hmc",
    "hmc-su3": f"{LINKS},dH --gauge su3 --beta 5 -L 10x12 -s hmc --start cold",
    "hmc-pilots": f"{FREE},dH -L 128x128,130x130,512x512 -s hmc --start cold -j 2",
    "hmc-quartic-best": "--m2 0.5 --lambda 0.6 -L 8x8 -s hmc --trajectory best",
    "u1-spacing": "--gauge u1 --beta 1 -L 8x8x8 -o flow:1 --every best",
}

# The commands of the checkpoints in tests/formats/4, which hold four measurements each. The series
# "NAME-checkpoint" is what the same release wrote for eight.
CHECKPOINTS = {
    "u1": f"{LINKS} --gauge u1 --beta 1 -L 4x6 -s even-odd",
    "su3": f"{LINKS} --gauge su3 --beta 5.7 -L 2x2x2x2 --start hot "
    "--save-every 2 --save-field cfg.nersc",
    "wolff": f"{SPINS} --spins 3 -L 6x6 --wolff",
    "graph": f"{FREE} --graph weighted.txt --chains 2",
    "hmc": f"{QUARTIC},dH -L 6x6 -s hmc --trajectory best --every best",
    "user-code": "-m 0.5 -L 4x6 -o mag,mine.py:top --move mine.py:jiggle",
    "su4-smeared": "--gauge su4 --beta 8 -L 3x3x2 --start hot -o plaquette,glueball:1,wilson:1/1/2",
}
NAMES = [*QUICK, *LONG, *(f"{name}-checkpoint" for name in CHECKPOINTS)]


def command(name):
    """Return the whole command line of a case."""
    if name.endswith("-checkpoint"):
        return f"lhmc-simulate {CHECKPOINTS[name.removesuffix('-checkpoint')]} -n 8 --seed 7"
    options = (QUICK | LONG)[name]
    measurements = 1 if "--chains" in options else 2
    return f"lhmc-simulate {options} -n {measurements} --seed 7"


def write_inputs(name):
    """Write the files that a case reads into the working folder."""
    for word in command(name).split():
        if word.startswith("formats/"):
            Path("formats").symlink_to(Path(__file__).parent.parent / "formats")
        elif word.startswith("mine.py:"):
            Path("mine.py").write_text(USER_CODE)
        elif word == "order.txt":
            np.savetxt(word, np.arange(20) * 7 % 20, "%d")
        elif word.endswith(".txt"):
            Path(word).write_text(edge_list(word.removesuffix(".txt")))


def edge_list(graph):
    """Return the text of an edge list for a ring with chords.

    The name gives the kind and the number of nodes: ``ring300`` has a few short chords, and
    ``random4000`` has long ones like a random graph's. ``weighted`` has 30 nodes and weights.
    """
    if graph == "weighted":
        lines = [f"{i} {(i + step) % 30} {1 + i % 4 / 4}" for i in range(30) for step in (1, 7)]
        return "\n".join(lines) + "\n"
    nodes = int(graph.removeprefix("ring").removeprefix("random"))
    pairs = [(i, (i + 1) % nodes) for i in range(nodes)]
    if graph.startswith("ring"):
        pairs += [(i, (i + 5) % nodes) for i in range(0, nodes, 3)]
    else:
        pairs += [(i, (factor * i + 1) % nodes) for i in range(nodes) for factor in (3, 37, 501)]
    edges = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    return "".join(f"{first} {second}\n" for first, second in edges)
