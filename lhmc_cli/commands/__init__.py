"""One thin file per tool (parse, call, write), and what the tools share."""

TOOLS = {
    "matrix": "Write the update matrices of a run.",
    "exact": "Compute exact autocorrelations.",
    "simulate": "Simulate the chain and write its series.",
    "measure": "Measure stored fields, ours or other people's.",
    "acf": "Measure the autocorrelation of any series.",
    "fit": "Fit finite-volume corrections and exponents.",
    "plot": "Draw any tool's table.",
}
